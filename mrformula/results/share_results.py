"""The shares of a factor's levels, whose sum is fixed at one."""

from mrformula.results.mr_results import MRResults


class ShareResults(MRResults, kind="shares"):
    """The result of `mr_mean` for a factor. Fitted values have a column for each share."""

    @property
    def _levels(self) -> list[str]:
        return list(self._record.names)

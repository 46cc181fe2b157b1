"""The scales on which two means are compared, and the units that estimates are in."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np
from scipy.special import expit, logit

from mrformula.errors import DataError
from mrformula.numerics.arrays import Array

Scale: TypeAlias = Literal["difference", "ratio", "odds-ratio"]
WinScale: TypeAlias = Literal["win-probability", "win-odds"]  # for an ordered factor's shares

EDGE = 1e-12  # a mean this near the end of its range has no logarithm or logit to speak of


@dataclass(frozen=True)
class ContrastScale:
    """Two means are compared by the difference of their `link`s, which for a ratio is its log."""

    name: str
    link: Callable[[Array], Array]
    slope: Callable[[Array], Array]  # the link's first derivative
    curvature: Callable[[Array], Array]  # and its second
    bounds: tuple[float, float] = (-np.inf, np.inf)  # of a mean
    is_ratio: bool = True  # whether it is tested on a log scale
    # Whether it is the logit of the chance that one arm ranks above another, and no difference.
    compares_ranks: bool = False
    is_probability: bool = False  # whether it is shown as that chance, and not as its odds

    @property
    def null(self) -> float:
        """The value that is reported when the two means are equal."""
        return float(self.shown(np.zeros(())))

    def shown(self, tested: Array) -> Array:
        """From the scale of the tests to the one that is reported."""
        if self.is_probability:
            return expit(tested)
        return np.exp(tested) if self.is_ratio else tested

    def tested(self, shown: Array) -> Array:
        if self.is_probability:
            return logit(shown)
        return np.log(shown) if self.is_ratio else shown

    def slope_of_shown(self, shown: Array) -> Array:
        """The derivative of `shown`, at its own value."""
        if self.is_probability:
            return shown * (1 - shown)
        return shown if self.is_ratio else np.ones_like(shown)

    def check(self, means: Array, names: list[str]) -> None:
        """Refuse means that have no link."""
        low, high = self.bounds
        edge = EDGE * (np.abs(means).max() if high == np.inf else 1)  # whatever their unit
        for name, mean in zip(names, means, strict=True):
            if mean <= low + edge or mean >= high - edge:
                rule = "above zero" if high == np.inf else f"between {low:g} and {high:g}"
                raise DataError(
                    f"scale={self.name!r} needs every estimate {rule}, but that of {name} is "
                    f'{mean:.4g}. Use scale="difference".'
                )


def _of_logs(name: str) -> ContrastScale:
    return ContrastScale(name, np.log, np.reciprocal, lambda mean: -1 / mean**2, (0, np.inf))


DIFFERENCE = ContrastScale("difference", np.positive, np.ones_like, np.zeros_like, is_ratio=False)
ODDS_RATIO = ContrastScale(
    "odds-ratio",
    link=logit,
    slope=lambda mean: 1 / (mean * (1 - mean)),
    curvature=lambda mean: (2 * mean - 1) / (mean * (1 - mean)) ** 2,
    bounds=(0, 1),
)
WIN_ODDS = replace(ODDS_RATIO, name="win-odds", compares_ranks=True)
WIN_PROBABILITY = replace(WIN_ODDS, name="win-probability", is_probability=True)
SCALES = {
    scale.name: scale
    for scale in (
        DIFFERENCE,
        _of_logs("ratio"),
        ODDS_RATIO,
        _of_logs("hazard-ratio"),
        WIN_ODDS,
        WIN_PROBABILITY,
    )
}

# Units whose intervals are formed on the logit scale.
PROPORTIONS = ("proportion", "risk")
# By the units of an arm's or a level's estimate: the scales that compare two, the default first.
SCALES_OF_UNITS = {
    "mean": ("difference", "ratio", "odds-ratio"),
    "proportion": ("difference", "ratio", "odds-ratio"),
    "risk": ("difference", "ratio", "odds-ratio"),
    "quantile": ("difference", "ratio"),
    "rate": ("difference", "ratio"),
    "restricted mean": ("difference", "ratio"),
    "time lost": ("difference", "ratio"),
    "mean of logs": ("difference", "ratio", "odds-ratio"),
    "quantile of logs": ("difference", "ratio"),
    "hazard": ("hazard-ratio",),
}
# The units of a difference of two such estimates. A difference of effects keeps their units.
_UNITS_OF_DIFFERENCES = {
    "mean": "difference",
    "proportion": "difference",
    "quantile": "difference",
    "mean of logs": "log response",
    "quantile of logs": "log response",
    "rate": "rate difference",
    "risk": "risk difference",
    "restricted mean": "restricted mean difference",
}


def units_of_contrast(units: str, scale: ContrastScale) -> str:
    """Such as "risk difference" or "odds ratio", for two estimates in `units`."""
    if scale.is_ratio:
        return scale.name.replace("-", " ")
    return _UNITS_OF_DIFFERENCES.get(units, units)

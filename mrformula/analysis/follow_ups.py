"""What every analysis after a fit starts with: may it follow, and how was the result made?"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

from mrformula.analysis.record import Record
from mrformula.errors import DataError, FormulaError, collected_warnings
from mrformula.tasks.findings import Findings
from mrformula.tasks.refusals import refusals

Derivation: TypeAlias = Callable[[Record], Record]


class Derived(Findings):
    """The findings of a function of another result, such as margins or contrasts."""

    def derivation(self, source: Record) -> Derivation:
        """The same function, for other estimates from the rows of `source`."""
        raise NotImplementedError


def refusal(record: Record, method: str) -> str | None:
    """The reason why the record does not offer the method of this name, if it does not."""
    limits = [
        *(record.task.limits if record.task else ()),
        *(record.findings.limits if record.findings else ()),
        *(record.assumption.limits if record.assumption else ()),
    ]
    return refusals(limits).get(method)


def check_offered(record: Record, method: str) -> None:
    if reason := refusal(record, method):
        raise FormulaError(f"{method}() {reason}")


def fit_behind(record: Record) -> Record:
    """The fit that margins or contrasts were made from, or a fit itself."""
    if record.source is not None:
        return fit_behind(record.source)
    if isinstance(record.findings, Derived):
        raise DataError(
            "This needs the fit that these estimates come from, and margins or contrasts that are "
            "pooled or saved hold no data. Take them again from the fit."
        )
    return record


def derivation_from(fit: Record, record: Record) -> Derivation:
    """What made `record` from its own fit, prepared for the rows of `fit`.

    It is applied to `fit` itself, as for a subgroup, or to its estimates under a departure.
    """
    if record.source is None:
        return lambda estimates: estimates
    earlier = derivation_from(fit, record.source)
    with collected_warnings():  # they were given when the record was made
        step = record.findings_as(Derived).derivation(earlier(fit))
    return lambda estimates: step(earlier(estimates))

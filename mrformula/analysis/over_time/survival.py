"""A survival fit's measures, for its summary."""

from __future__ import annotations

import numpy as np

from mrformula.analysis.estimates.reported import estimated, labelling_of
from mrformula.analysis.record import Record
from mrformula.inference.estimates import Estimates, against
from mrformula.inference.labels import Cell
from mrformula.inference.scales import SCALES
from mrformula.numerics.arrays import Array
from mrformula.tasks.findings import Arms


def measures_by_arm(record: Record, cell: Cell) -> dict[str, tuple[Array, Array]]:
    """At one horizon, by heading: each arm's value of a measure, and its standard error."""
    measures, arms, columns = estimated(record).select(**cell), labelling_of(record).arms, {}
    for each in measures.cells:
        chosen = measures.select(**each)
        if arms and each["measure"] == "hazard":
            columns["hazard ratio"] = _hazard_ratios(chosen, arms)
        else:
            columns[chosen.units] = chosen.values, chosen.errors
    return columns


def _hazard_ratios(hazards: Estimates, arms: Arms) -> tuple[Array, Array]:
    """Each arm's against the reference. An arm with no event has none."""
    ratios, errors = np.full((2, len(arms.levels)), np.nan)
    with_events = np.flatnonzero(hazards.values > 0).tolist()
    if arms.reference in with_events:
        ratios[arms.reference], errors[arms.reference] = 1, 0
        if others := [code for code in with_events if code != arms.reference]:
            wanted = against(arms.levels[arms.reference])
            shown = hazards.take(with_events).contrast(wanted, SCALES["hazard-ratio"]).as_shown()
            ratios[others], errors[others] = shown.values, shown.errors
    return ratios, errors

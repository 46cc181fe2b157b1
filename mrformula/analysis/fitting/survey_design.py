"""Survey designs and subpopulations, wrapped around any task's own compilation.

A task sees only the rows that it is to analyse. The design is read from all of the caller's rows,
and then takes the place of the task's sampling.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from mrformula.analysis.fitting.randomisation import warn_of_a_trials_strata, with_allocation
from mrformula.analysis.fitting.replicate_checks import (
    doubts_about_scale,
    refuse_other_than_weights,
)
from mrformula.errors import DataError
from mrformula.frames.columns import doubts_about_levels, factorise, tidy, unmixed
from mrformula.frames.table import Table
from mrformula.methods.registry import METHODS
from mrformula.numerics.arrays import Array
from mrformula.problem.compiled import Compiled
from mrformula.problem.condition import subset_and_notes
from mrformula.problem.inputs import Inputs, within
from mrformula.problem.problem import P
from mrformula.problem.rows import finite_numbers
from mrformula.problem.sampling import Replicated, Sampling, Stratified
from mrformula.problem.specification import LonelyPSU, Specification
from mrformula.tasks.base import Task

FEW_CLUSTERS, MANY_ROWS = 5, 200
OF_A_DESIGN = {"groups", "strata", "fpc"}
LONELY: dict[LonelyPSU, str] = {
    "certainty": "adds no variance",
    "adjust": "is compared with the whole sample",
    "average": "adds the other strata's average variance",
}


def replicate_name(number: int) -> str:
    """Its key among the per-row arguments, and its name in messages."""
    return f"replicate weight {number + 1}"


def compile_in_design(task: Task[P], spec: Specification, inputs: Inputs) -> Compiled[P]:
    inputs = with_derived_weights(spec, inputs)
    columns = DesignColumns(inputs.table(), inputs.per_row)
    chosen, notes = _rows_to_analyse(columns, spec)
    design = _strata(columns) if columns.per_row.keys() & {"strata", "fpc"} else None
    compiled = task.compile_rows(spec, inputs, chosen)
    rows, sampling = compiled.sampled_rows, compiled.problem.sampling
    notes_on_design: list[str] = []
    if design is not None:
        of_rows = replace(design.take(rows), weights=sampling.weights)
        sampling, notes_on_design = _with_lonely_strata(of_rows, spec, compiled)
    elif spec.replicate_scale:
        sampling, notes_on_design = _replicated(columns, spec, sampling.weights, rows)
    elif sampling.clusters is not None:
        sampling = _with_all_clusters(sampling, columns, chosen, rows)
    sampling = replace(sampling, stated_df=spec.df)
    if design is not None or spec.replicate_scale:
        notes.append(_describe(sampling, spec))
    for doubt in _doubts(columns, sampling):
        compiled.rows.caution(doubt)
    problem = replace(compiled.problem, sampling=sampling)
    compiled = replace(compiled, problem=problem, notes=[*notes, *notes_on_design, *compiled.notes])
    if "strata" in inputs.per_row and "weights" not in inputs.per_row:
        warn_of_a_trials_strata(compiled, inputs)
    return (
        with_allocation(compiled, spec.allocation, inputs)
        if spec.allocation is not None
        else compiled
    )


def with_derived_weights(spec: Specification, inputs: Inputs) -> Inputs:
    """Given `fpc` and no `weights`, a unit stands for its stratum's population over its sample."""
    if not spec.derives_weights:
        return inputs
    design = _strata(DesignColumns(inputs.table(), inputs.per_row))
    if (unknown := design.fractions == 0).any():
        raise DataError(
            f"fpc gives no population count for {design.which(unknown)}, so the sampling weights "
            "cannot be derived from it. Pass weights=."
        )
    weights = pd.Series(1 / design.fractions[design.strata][design.units])
    return replace(inputs, per_row=inputs.per_row | {"weights": weights})


@dataclass(frozen=True)
class DesignColumns:
    """The arguments that describe each of the caller's rows, read and checked."""

    table: Table
    per_row: dict[str, pd.Series]

    @property
    def unit(self) -> str:
        """The argument that names the sampling units, if any does."""
        return "clusters" if "clusters" in self.per_row else "groups"

    @property
    def noun(self) -> str:
        if self.unit not in self.per_row:
            return "row"
        return "subject" if self.unit == "groups" and "time" in self.per_row else "cluster"

    @cached_property
    def is_weightless(self) -> Array:
        if "weights" not in self.per_row:
            return np.zeros(len(self.table), dtype=bool)
        return (tidy(self.per_row["weights"]) == 0).to_numpy(dtype=bool, na_value=False)

    def label(self, name: str) -> str:
        column = self.per_row[name].name
        is_told = name.startswith("replicate") and isinstance(column, str)
        return f"The column {column!r} of {name}" if is_told else name

    def gaps(self, name: str, among: Array | bool = True) -> Array:
        """Only a row of weight zero may have one."""
        gaps = self.per_row[name].isna().to_numpy()
        if (faulty := gaps & among & ~self.is_weightless).any():
            raise DataError(
                f"{self.label(name)} is missing in {self.table.where(faulty)}, and the design "
                "needs it there. Fill it, or give a row that was not sampled a weight of zero."
                + " Among population counts, infinity means no correction."
                * (name == "fpc")
            )
        return gaps

    def numbers(self, name: str, finite: bool = True) -> Array:
        """With zero for a gap."""
        gaps, column = self.gaps(name), tidy(self.per_row[name])
        return np.where(
            gaps, 0, finite_numbers(column, self.label(name), self.table, finite & ~gaps)
        )


def _rows_to_analyse(columns: DesignColumns, spec: Specification) -> tuple[Array, list[str]]:
    table, per_row = columns.table, columns.per_row
    chosen = np.ones(len(table), dtype=bool)
    notes: list[str] = []
    if spec.subset is not None or "subset" in per_row:
        chosen, notes = subset_and_notes(
            table, spec.subset, per_row, may_drop=spec.missing == "drop"
        )
        condition = "" if spec.subset is None else f" where {spec.subset}"
        notes.insert(0, f"The subset is the {chosen.sum()} of {len(table)} rows{condition}.")
    is_zero = chosen & columns.is_weightless
    if is_zero.any() and (chosen & ~is_zero).any():
        notes.append(f"{is_zero.sum()} rows have a sampling weight of zero and are not counted.")
        chosen = chosen & ~is_zero
    is_survey = "weights" in per_row and (spec.replicate_scale or per_row.keys() & OF_A_DESIGN)
    if is_survey and spec.missing != "drop" and "time" not in per_row:
        for name in sorted(per_row.keys() & {"weights", "groups"}):
            columns.gaps(name, chosen)  # before the task does, which would advise dropping rows
    return chosen, notes


def _strata(columns: DesignColumns) -> Stratified:
    """The design of all the caller's rows."""
    per_row, length = columns.per_row, len(columns.table)
    given = [name for name in ("strata", columns.unit, "fpc") if name in per_row]
    is_sampled = ~np.any([columns.gaps(name) for name in given], axis=0)
    codes = np.zeros(is_sampled.sum(), dtype=np.intp)
    names: list[object] = []
    if "strata" in per_row:
        codes, names = factorise(unmixed(per_row["strata"][is_sampled]))
    sampled_units = np.arange(len(codes))
    if columns.unit in per_row:
        sampled_units = within(pd.Series(codes), per_row[columns.unit][is_sampled])
    units, strata = (
        np.zeros(length, dtype=np.intp),
        np.zeros(sampled_units.max(initial=0) + 1, dtype=np.intp),
    )
    units[is_sampled], strata[sampled_units] = sampled_units, codes
    design = Stratified(
        weights=np.ones(length),
        clusters=units,
        n_clusters=len(strata),
        cluster_noun=f"{columns.noun}s",
        strata=strata,
        fractions=np.zeros(len(names) or 1),
        names=names,
        has_clusters=columns.unit in per_row,
    )
    if "fpc" not in per_row:
        return design
    fpc = columns.numbers("fpc", finite=False)[is_sampled]
    return replace(design, fractions=_fractions(fpc, codes, design))


def _fractions(fpc: Array, codes: Array, design: Stratified) -> Array:
    """As in survey, `fpc` holds the fractions themselves if none of its values is above one."""
    sizes, noun = design.sizes, design.noun
    given = np.zeros(len(sizes))
    given[codes] = fpc
    if (varies := np.bincount(codes, fpc != given[codes]) > 0).any():
        raise DataError(
            f"fpc varies within {design.which(varies)}. It is the number of {noun} in the "
            "stratum's population, so give all of a stratum's rows the same value."
        )
    are_counts = (given > 1).any()
    if (short := given < sizes * are_counts).any():
        raise DataError(
            f"fpc is {given[short][0]:g} in {design.which(short)}, but the sample alone has "
            f"{sizes[short][0]} {noun} there. Give every stratum its population's count of {noun}, "
            "or every stratum its sampling fraction."
        )
    fractions = sizes / given if are_counts else given
    if (fractions == 1).all():
        raise DataError(
            "fpc says that the whole population was sampled, which leaves no sampling error. "
            "Leave fpc out to treat it as a sample from a larger one."
        )
    return fractions


def _with_lonely_strata(
    sampling: Stratified, spec: Specification, compiled: Compiled
) -> tuple[Stratified, list[str]]:
    """Apply `lonely_psu` to the strata of one unit that play a part in the estimate."""
    units = sampling.units[compiled.problem.sampling_rows]
    if not METHODS[spec.method].adjusts:  # it reads the respondents alone
        units = units[~np.isnan(compiled.response.values[compiled.order])]
    plays = np.bincount(sampling.strata[units], minlength=len(sampling.sizes)) > 0
    lonely = plays & (sampling.sizes == 1) & (sampling.fractions < 1)
    if not lonely.any() or spec.cov_type == "none":
        return sampling, []
    each = "each of " * bool(lonely.sum() > 1)
    fact = f"There is only one {sampling.noun[:-1]} in {each}{sampling.which(lonely)}"
    if plays.sum() == 1:
        raise DataError(
            f"{fact}, which is all that is analysed, so there is no standard error. Analyse a "
            f"population that spans several {sampling.noun}."
        )
    adjusts, n_others = spec.lonely_psu == "adjust", (plays & ~lonely).sum()
    if not n_others and not adjusts:
        raise DataError(
            f'{fact}, and no other stratum gives a variance. Pass lonely_psu="adjust" to compare '
            "each with the whole sample."
        )
    if spec.lonely_psu == "raise":
        raise DataError(
            f'{fact}, which gives no variance. Pass lonely_psu="adjust" to compare it with the '
            'whole sample, which errs on the safe side; "certainty" if it was sure to be sampled; '
            'or "average" to give it the other strata\'s variance. Merge it with a similar stratum '
            f"instead if the producer says so, and keep its {sampling.noun[:-1]}'s label distinct."
        )
    inflation = plays.sum() / n_others if spec.lonely_psu == "average" else 1.0
    note = f'{fact}. With lonely_psu="{spec.lonely_psu}", it {LONELY[spec.lonely_psu]}.'
    return replace(sampling, adjusts_lonely=adjusts, inflation=inflation), [note]


def _describe(sampling: Sampling, spec: Specification) -> str:
    text = f"Survey design: {sampling}"
    if isinstance(sampling, Stratified):
        text += ", with a finite population correction" * bool(sampling.fractions.any())
        if (n_held := len(sampling.held)) < sampling.n_units:
            text += f". The analysis uses {n_held} of the {sampling.noun}"
            text += f", in {n_held - sampling.counted_df} of the strata" * (len(sampling.sizes) > 1)
    text += f", which give {sampling.counted_df} degrees of freedom"
    text += "." if sampling.df == sampling.counted_df else f"; {sampling.df:g} are used instead."
    derived = " The sampling weights come from fpc: a stratum's population over its sample."
    return text + derived * spec.derives_weights


def _replicated(
    columns: DesignColumns, spec: Specification, weights: Array, rows: Array
) -> tuple[Replicated, list[str]]:
    scales = np.array(spec.replicate_scale)
    names = list(map(replicate_name, range(len(scales))))
    full, replicates = columns.numbers("weights"), np.array(list(map(columns.numbers, names)))
    if spec.vets_replicates:
        refuse_other_than_weights(replicates, full, list(map(columns.label, names)), columns.table)
    replicates = replicates.take(rows, axis=1)
    replicates *= weights / full[rows]  # which also carries any number of trials
    sampling = Replicated(weights, replicates=replicates, scales=scales)
    return sampling, doubts_about_scale(sampling)


def _with_all_clusters(
    sampling: Sampling, columns: DesignColumns, chosen: Array, rows: Array
) -> Sampling:
    """With any clusters above the task's subjects, and those that hold no row of the analysis."""
    # A survey also keeps a cluster whose rows were all dropped for their gaps.
    kept = rows if columns.per_row.keys() & {"weights", "clusters"} else np.flatnonzero(chosen)
    if columns.unit == "groups" and len(kept) == len(chosen):
        return sampling
    codes = factorise(unmixed(columns.per_row[columns.unit]))[0]
    if columns.unit == "clusters":
        columns.gaps("clusters", chosen)
        held, clusters = np.unique(codes[rows], return_inverse=True)
        if len(held) < 2:
            raise DataError(
                f"clusters puts all {sampling} in one cluster, which gives no standard error. "
                "Pass a variable with several clusters, or leave clusters out."
            )
        sampling = Sampling(sampling.weights, clusters)
    n_empty = len(np.setdiff1d(codes[codes >= 0], codes[kept]))
    return replace(sampling, n_clusters=sampling.n_units + n_empty)


def _doubts(columns: DesignColumns, sampling: Sampling) -> Iterator[str]:
    for name in sorted(columns.per_row.keys() & {"strata", "clusters"}):  # a task checks `groups`
        yield from doubts_about_levels(tidy(columns.per_row[name]), name)
    is_few = sampling.n_units <= min(FEW_CLUSTERS, len(sampling.weights) / MANY_ROWS)
    if is_few and not isinstance(sampling, Stratified):
        yield (
            f"{columns.unit} makes only {sampling} of {len(sampling.weights)} rows. If this is a "
            "survey that numbers its clusters within strata, as NHANES does, pass strata= too."
        )

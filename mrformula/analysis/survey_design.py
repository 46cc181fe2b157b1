"""Survey designs and subpopulations, wrapped around any task's own compilation.

A task sees only the rows that it is to analyse. The design is read from all of the caller's rows,
and then takes the place of the task's sampling.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from mrformula.errors import DataError, DataWarning, FormulaError, listing, warn
from mrformula.formula.engines import Levels
from mrformula.formula.evaluation import Evaluator
from mrformula.formula.parsing import parse
from mrformula.frames.columns import factorise, tidy, unmixed
from mrformula.frames.table import Table
from mrformula.numerics.arrays import Array
from mrformula.problem.compiled import Compiled
from mrformula.problem.inputs import Inputs, within
from mrformula.problem.problem import P
from mrformula.problem.rows import finite_numbers
from mrformula.problem.sampling import Replicated, Sampling, Stratified
from mrformula.problem.specification import Specification
from mrformula.tasks.base import Task

FEW_CLUSTERS, MANY_ROWS = 5, 200


def replicate_name(number: int) -> str:
    """Its key among the per-row arguments, and its name in messages."""
    return f"replicate weight {number + 1}"


def compile_in_design(task: Task[P], spec: Specification, inputs: Inputs) -> Compiled[P]:
    table, per_row = inputs.table(), inputs.per_row
    chosen, notes = _rows_to_analyse(table, spec, per_row)
    design = _strata(table, per_row) if per_row.keys() & {"strata", "fpc"} else None
    compiled = task.compile_rows(spec, inputs, chosen)
    rows = compiled.sampled_rows
    sampling = compiled.problem.sampling
    if design is not None:
        sampling = replace(
            design,
            weights=sampling.weights,
            cluster_noun=sampling.noun,
            clusters=design.units[rows],
        )
        notes.append(_describe(sampling))
    elif spec.replicate_scale:
        sampling = _replicated(table, spec, per_row, sampling.weights, rows)
        notes.append(f"Survey design: {sampling}, which give {sampling.df} degrees of freedom.")
    elif sampling.clusters is not None:
        sampling = _with_empty_clusters(sampling, per_row["groups"], chosen)
        notes += _doubts_about_clusters(sampling)
    problem = replace(compiled.problem, sampling=sampling)
    return replace(compiled, problem=problem, notes=[*notes, *compiled.notes])


def _rows_to_analyse(
    table: Table, spec: Specification, per_row: dict[str, pd.Series]
) -> tuple[Array, list[str]]:
    chosen, notes = np.ones(len(table), dtype=bool), []
    if spec.subset is not None or "subset" in per_row:
        chosen = _subset(table, spec, per_row.get("subset"))
        condition = "" if spec.subset is None else f" where {spec.subset}"
        notes.append(f"The subset is the {chosen.sum()} of {len(table)} rows{condition}.")
    if "weights" in per_row:
        is_zero = chosen & (tidy(per_row["weights"]) == 0).to_numpy(dtype=bool, na_value=False)
        if is_zero.any() and (chosen & ~is_zero).any():
            notes.append(
                f"{is_zero.sum()} rows have a sampling weight of zero and are not counted."
            )
            chosen = chosen & ~is_zero
    return chosen, notes


def _subset(table: Table, spec: Specification, given: pd.Series | None) -> Array:
    remedy = 'Give a condition such as subset="age >= 18", or a boolean Series.'
    if given is None:
        (condition,) = parse(f"~ I({spec.subset})", table.names).factors
        values = Evaluator(table, "subset=").learn(condition)[0]
        given = pd.Series(
            np.array(values.levels)[values.codes] if isinstance(values, Levels) else values
        )
    if given.hasnans:
        raise DataError(
            f"subset is missing in {table.where(given.isna().to_numpy())}, so those rows are "
            "neither in it nor out of it. Decide for them, as with .fillna(False)."
        )
    if (column := tidy(given)).dtype != bool:
        raise FormulaError(f"subset must be true or false in each row. {remedy}")
    if not column.any():
        raise DataError(f"subset is true in none of the {len(table)} rows. Check the condition.")
    return column.to_numpy()


def _complete(table: Table, per_row: dict[str, pd.Series], name: str) -> pd.Series:
    if (gaps := per_row[name].isna().to_numpy()).any():
        raise DataError(
            f"{name} is missing in {table.where(gaps)}. The design needs it in every row, also "
            "outside the subset: fill it, or remove rows that were not part of the sample."
        )
    return per_row[name]


def _numbers(table: Table, per_row: dict[str, pd.Series], name: str) -> Array:
    return finite_numbers(tidy(_complete(table, per_row, name)), name, table)


def _strata(table: Table, per_row: dict[str, pd.Series]) -> Stratified:
    """The design of all the caller's rows."""
    codes, names = np.zeros(len(table), dtype=np.intp), [None]
    if "strata" in per_row:
        codes, names = factorise(unmixed(_complete(table, per_row, "strata")))
    units = np.arange(len(table))
    if "groups" in per_row:
        units = within(pd.Series(codes), _complete(table, per_row, "groups"))
    strata = np.zeros(units.max() + 1, dtype=np.intp)
    strata[units] = codes
    sizes, noun = np.bincount(strata), "cluster" if "groups" in per_row else "row"

    def which(faulty: Array) -> str:
        named = [names[code] for code in np.flatnonzero(faulty)]
        return "the sample" if names == [None] else f"the stratum {listing(named)}"

    fractions = np.zeros(len(names))
    if "fpc" in per_row:
        counts, population = _numbers(table, per_row, "fpc"), np.zeros(len(names))
        population[codes] = counts
        if (varies := np.bincount(codes, counts != population[codes]) > 0).any():
            raise DataError(
                f"fpc varies within {which(varies)}. It is the number of {noun}s in the stratum's "
                "population, so give all of a stratum's rows the same value."
            )
        if (short := population < sizes).any():
            raise DataError(
                f"fpc is {population[short][0]:g} in {which(short)}, but the sample alone has "
                f"{sizes[short][0]} {noun}s there. Give the population's count of {noun}s; from a "
                "sampling fraction, that is the sample's count divided by it."
            )
        fractions = sizes / population
    if (lonely := (sizes == 1) & (fractions < 1)).any():
        raise DataError(
            f"There is only one {noun} in {which(lonely)}, which gives no variance. Merge it with "
            "a similar stratum or, if it was taken with certainty, give it an fpc of 1."
        )
    if (fractions == 1).all():
        raise DataError(
            "fpc says that the whole population was sampled, which leaves no sampling error. "
            "Leave fpc out."
        )
    about = np.ones(len(table)), units, len(strata)
    return Stratified(*about, strata=strata, fractions=fractions, cluster_noun=f"{noun}s")


def _describe(sampling: Stratified) -> str:
    correction = ", with a finite population correction" if sampling.fractions.any() else ""
    return f"Survey design: {sampling}{correction}, which give {sampling.df} degrees of freedom."


def _replicated(
    table: Table, spec: Specification, per_row: dict[str, pd.Series], weights: Array, rows: Array
) -> Replicated:
    names = list(map(replicate_name, range(len(spec.replicate_scale))))
    replicates = np.array([_numbers(table, per_row, name) for name in names])
    full = _numbers(table, per_row, "weights")
    for name, own in zip(names, replicates, strict=True):
        if (faulty := (own < 0) | ((own > 0) & (full == 0))).any():
            raise DataError(
                f"{name} is negative, or positive where weights is zero, in {table.where(faulty)}. "
                "Set those values to zero."
            )
    if not 0.5 < np.median(replicates.sum(axis=1)) / full.sum() < 2:
        raise DataError(
            f"The replicate weights sum to about {np.median(replicates.sum(axis=1)):.3g} and the "
            f"weights to {full.sum():.3g}. Give full replicate weights: if these are factors, "
            "multiply each by the weights."
        )
    rank = int(np.linalg.matrix_rank(replicates @ replicates.T, hermitian=True))
    replicates = replicates.take(rows, axis=1)
    replicates *= weights / full[rows]  # which also carries any number of trials
    return Replicated(
        weights, replicates=replicates, scales=np.array(spec.replicate_scale), rank=rank
    )


def _with_empty_clusters(sampling: Sampling, groups: pd.Series, chosen: Array) -> Sampling:
    if chosen.all():
        return sampling
    codes = factorise(unmixed(groups))[0]
    n_empty = len(np.setdiff1d(codes[codes >= 0], codes[chosen]))
    return replace(sampling, n_clusters=sampling.n_units + n_empty)


def _doubts_about_clusters(sampling: Sampling) -> list[str]:
    if sampling.n_units > FEW_CLUSTERS or len(sampling.weights) < MANY_ROWS * sampling.n_units:
        return []
    doubt = (
        f"groups makes only {sampling} of {len(sampling.weights)} rows. If this is a survey that "
        "numbers its clusters within each stratum, as NHANES does, pass strata= too."
    )
    warn(doubt, DataWarning)
    return [doubt]

"""What missing="model" adds to the compiling of a regression."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mrformula.errors import DataError, FormulaError, listing, on_other_rows
from mrformula.formula.encoding import Matrix, depends_on_other_rows, encode
from mrformula.formula.engines import Levels
from mrformula.formula.evaluation import Evaluator
from mrformula.formula.parsing import Formula
from mrformula.formula.syntax import Expression
from mrformula.frames.table import Table
from mrformula.methods.registry import method_for
from mrformula.numerics.arrays import Array
from mrformula.problem.builder import MAIN, Builder, Built
from mrformula.problem.compiled import Compiled
from mrformula.problem.response import response_of
from mrformula.problem.specification import ASYMPTOTIC_COV_TYPES, Specification
from mrformula.tasks.covariates.chains import Chain
from mrformula.tasks.covariates.joint import CovariateProblem, JointModel, Link, build_joint
from mrformula.tasks.covariates.substitution import ChainDesign, Sample

MOST_PATTERNS_LISTED = 8


def incomplete_variables(
    spec: Specification, main: Formula, responses: list[str], table: Table
) -> list[str]:
    """The variables to model: the main formula's with gaps, unless only the response has any."""
    if spec.missing != "model":
        return []
    harmful = {name for each in main.expressions for name in Evaluator(table, MAIN).gaps(each)}
    if written := sorted(harmful - set(main.variables)):
        raise FormulaError(
            f'missing="model" models columns, and {written[0]!r} makes gaps of its own. Compute it '
            "as a column first."
        )
    covariates = [name for name in main.variables if name in harmful]
    if not covariates:
        return []
    if set(covariates) & set(response_of(main).variables) or len(responses) > 1:
        raise FormulaError(
            f'With missing="model", the response {response_of(main).name!r} may read only one '
            "incomplete variable, and no incomplete covariate. Compute it as a column first."
        )
    response = response_of(main)
    if (Evaluator(table, MAIN).gap_rows(response) != table.gaps(responses[0])).any():
        raise FormulaError(
            f'With missing="model", the response {response.name!r} must be missing just where '
            f"{responses[0]!r} is. Compute it as a column first."
        )
    method_for(spec.method, ["missing covariates"])
    return [*covariates, *(name for name in responses if table.gaps(name).any())]


def main_on_complete_rows(
    builder: Builder, main: Formula, incomplete: list[str], is_complete: Array
) -> Built:
    """The main formula as the complete rows teach it, with NaN where a covariate is missing."""
    table = builder.table
    builder.refuse_levels_without_respondents(main.without(incomplete), MAIN, is_complete)
    _refuse_levels_without_complete_rows(table, main, incomplete, is_complete)
    encoding = encode(main, table.take(is_complete), builder.engine, MAIN)[0]
    known = ~encoding.gaps(table, MAIN)
    matrix = encoding.apply(table.take(known), MAIN)
    columns, offset = np.full((len(matrix.columns), len(table)), np.nan), None
    columns[:, known] = matrix.columns
    if matrix.offset is not None:
        offset = np.zeros(len(table))
        offset[known] = matrix.offset
    return Built(encoding, Matrix(columns, offset).take(builder.order))


def _refuse_levels_without_complete_rows(
    table: Table, main: Formula, incomplete: list[str], is_complete: Array
) -> None:
    for factor in main.factors:
        gaps = [table.gaps(name) for name in factor.variables if name in incomplete]
        if not gaps or (factor.is_column and table.column(factor.variables[0]).dtype == float):
            continue
        known = ~np.any(gaps, axis=0)
        rows = table.only(factor.variables).take(known)
        values = Evaluator(rows, MAIN).learn(factor)[0]
        if not isinstance(values, Levels):
            continue
        empty = values.absent_from(is_complete[known])
        if empty.any():
            levels = [level for level, none in zip(values.levels, empty, strict=True) if none]
            raise DataError(
                f"{factor.name!r}, used by {MAIN}, takes the level {listing(levels)} only in rows "
                f"that lack another variable: {rows.where(empty[values.codes])}. No complete row "
                f"can stand for them. Merge the level with another, or {on_other_rows()}."
            )


def with_chains(
    compiled: Compiled, builder: Builder, main: Formula, chains: list[Chain]
) -> Compiled:
    """The compiled regression with its joint models, and with notes on what they assume."""
    problem, spec, table = compiled.problem, compiled.problem.spec, builder.table
    if chains and spec.cov_type in ASYMPTOTIC_COV_TYPES:
        raise FormulaError(
            f'cov_type={spec.cov_type!r} does not cover missing covariates. Use "jackknife".'
        )
    names = sorted({*compiled.response_variables, *compiled.variables})
    frame = pd.DataFrame({name: table.column(name).array for name in names}, table.frame.index)
    per_row = problem.weights, builder.offset, problem.sampling.clusters
    sample = Sample(
        Table(frame.iloc[compiled.order], table.namespace, table.bases),
        compiled.modelled,
        problem.step.observed,
        [each for each in per_row if each is not None],
    )
    design = ChainDesign.of(sample, compiled.encoding, problem.main.family, builder.offset, MAIN)
    joint = [build_joint(builder, chain, main, design) for chain in chains]
    lacks_response = np.isnan(compiled.response.values)[compiled.order].astype(float)
    problem = CovariateProblem(
        **vars(problem), joint=joint, fixed=design.fixed, lacks_response=lacks_response
    )
    notes, tables = _patterns(table, compiled.modelled)
    notes = [*compiled.notes, *notes, *map(_chain_note, joint)]
    if doubt := _without_response(compiled, joint, response_of(main)):
        # Whoever writes a dict has said what each variable depends on, so a note will do.
        is_written_out = all(isinstance(each, dict) for each in spec.of("outcome"))
        (notes.append if is_written_out else builder.rows.caution)(doubt)
    if doubt := _with_other_rows(joint):
        builder.rows.caution(doubt)
    return replace(compiled, problem=problem, notes=notes, tables=compiled.tables | tables)


def _without_response(
    compiled: Compiled, joint: list[JointModel], response: Expression
) -> str | None:
    read = {name for each in joint for design in each.designs[:-1] for name in design.variables}
    if not joint or {*compiled.modelled, *read} & {*compiled.response_variables}:
        return None
    return (
        f"No outcome model uses the response {compiled.response.name!r}, so they take it to be "
        f"unrelated to {listing(compiled.modelled)}, and can bias those coefficients towards zero. "
        f'Add it, as in outcome="~ . + {response.as_term}".'
    )


def _with_other_rows(joint: list[JointModel]) -> str | None:
    culprits: dict[str, None] = {}
    for design in dict.fromkeys(design for each in joint for design in each.designs):
        memories = design.encoding.memories.items()
        moving = {each: memory for each, memory in memories if {*each.variables} & {*design.reads}}
        encoding, rows = replace(design.encoding, memories=moving), design.sample.complete_rows
        culprits |= dict.fromkeys(depends_on_other_rows(encoding, rows, design.user))
    if not culprits:
        return None
    return (
        f"The value of {listing(culprits)} in one row depends on the others, so it means something "
        "else once the gaps are integrated over, and the outcome models cannot be right. Use "
        "center() or scale(), or write the number that you mean."
    )


def _chain_note(joint: JointModel) -> str:
    steps = [f"{link.variable.term.name} ({_kind(link)})" for link in joint.links]
    if joint.last:
        steps.append(f"the response ({joint.last.model.family.name})")
    return f"The chain of {joint.label}: {', then '.join(steps)}."


def _kind(link: Link) -> str:
    if link.variable.n_levels:
        return "binary" if link.variable.n_levels == 2 else f"{link.variable.n_levels} levels"
    return "count" if link.model.family.name == "poisson" else "normal"


def _patterns(table: Table, incomplete: list[str]) -> tuple[list[str], dict[str, pd.DataFrame]]:
    """Notes on what is assumed, and the count of each pattern of gaps."""
    observed = pd.DataFrame({name: ~table.gaps(name) for name in incomplete})
    counts = observed.value_counts().sort_index(ascending=False)
    described = []
    for pattern, count in counts.items():
        absent = [name for name, seen in zip(incomplete, pattern, strict=True) if not seen]
        described.append(f"{count} lack {' and '.join(absent)}" if absent else f"{count} complete")
    if len(counts) > MOST_PATTERNS_LISTED:
        by_variable = ", ".join(f"{table.gaps(name).sum()} lack {name}" for name in incomplete)
        described[1:] = [f"in {len(counts) - 1} other patterns, {by_variable}"]
    notes = [f"Patterns of rows: {'; '.join(described)}."]
    if (observed.any(axis=1) & ~observed.all(axis=1)).any():
        notes.append(
            f"{', '.join(incomplete)} are missing in different rows. Being complete is assumed to "
            "depend only on variables observed for everyone, and not on any of these, even where "
            "it was seen. Their values in incomplete rows are not used."
        )
    return notes, {"patterns": counts.reset_index(name="rows" if "rows" not in observed else "n")}

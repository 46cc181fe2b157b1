"""What missing="model" adds to the compiling of a regression."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mrformula.errors import FormulaError
from mrformula.formula.parsing import Formula
from mrformula.frames.table import Table
from mrformula.methods.registry import method_for
from mrformula.numerics.basis import Rotation
from mrformula.problem.builder import MAIN, Builder
from mrformula.problem.compiled import Compiled
from mrformula.problem.response import response_of
from mrformula.problem.roles import Parsed
from mrformula.problem.specification import THEOREMS, Specification
from mrformula.tasks.covariates.chains import Design, build_joint
from mrformula.tasks.covariates.integration import CovariateProblem


def incomplete_variables(
    spec: Specification, main: Formula, responses: list[str], table: Table
) -> list[str]:
    """The main formula's variables with gaps; nothing if only the response has any."""
    if spec.missing != "model":
        return []
    covariates = [name for name in main.variables if table.gaps(name, MAIN).any()]
    if not covariates:
        return []
    if set(covariates) & set(response_of(main).variables) or len(responses) > 1:
        raise FormulaError(
            f'With missing="model", the response {response_of(main).name!r} may read only one '
            "incomplete variable, and no incomplete covariate. Compute it as a column first."
        )
    method_for(spec.method, ["missing covariates"])
    return [*covariates, *(name for name in responses if table.gaps(name).any())]


def with_chains(
    compiled: Compiled,
    builder: Builder,
    main: Formula,
    rotation: Rotation,
    chains: list[list[Parsed]],
) -> Compiled:
    problem, spec = compiled.problem, compiled.problem.spec
    if chains:
        if spec.cov_type in THEOREMS:
            raise FormulaError(
                f'cov_type={spec.cov_type!r} does not cover missing covariates. Use "jackknife".'
            )
        is_complete = np.argsort(compiled.order) < problem.step.observed.stop
        movable = Design(compiled.encoding, rotation, problem.main.family, builder.offset, MAIN)
        joint = [build_joint(builder, c, movable, response_of(main), is_complete) for c in chains]
        problem = CovariateProblem(**vars(problem), joint=joint)
    notes, tables = _patterns(builder.table, compiled.modelled)
    return replace(compiled, problem=problem, notes=[*compiled.notes, *notes], tables=tables)


def _patterns(table: Table, incomplete: list[str]) -> tuple[list[str], dict[str, pd.DataFrame]]:
    """Notes on what is assumed, and the count of each pattern of gaps."""
    observed = pd.DataFrame({name: ~table.gaps(name) for name in incomplete})
    counts = observed.value_counts().sort_index(ascending=False)
    described = []
    for pattern, count in counts.items():
        absent = [name for name, seen in zip(incomplete, pattern, strict=True) if not seen]
        described.append(f"{count} lack {' and '.join(absent)}" if absent else f"{count} complete")
    notes = [f"Patterns of rows: {'; '.join(described)}."]
    if (observed.any(axis=1) & ~observed.all(axis=1)).any():
        notes.append(
            f"{', '.join(incomplete)} are missing in different rows. Being complete is assumed to "
            "depend only on variables observed for everyone, and not on any of these, even where "
            "it was seen. Their values in incomplete rows are not used."
        )
    return notes, {"patterns": counts.reset_index(name="rows" if "rows" not in observed else "n")}

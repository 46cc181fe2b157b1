"""Who may give a value to whom, in imputation."""

from dataclasses import dataclass

from mrformula.errors import DataError, FormulaError
from mrformula.formula.parsing import parse
from mrformula.frames.columns import plain_level
from mrformula.numerics.arrays import Array
from mrformula.numerics.families import GAUSSIAN
from mrformula.problem.compiled import Compiled
from mrformula.problem.inputs import Inputs
from mrformula.problem.response import response_of
from mrformula.problem.specification import Specification
from mrformula.tasks.base import Findings
from mrformula.tasks.regression import Mean, compile_regression


@dataclass(frozen=True)
class Donors(Findings):
    tag = "donors"

    neighbors: int


@dataclass(frozen=True)
class Imputation(Mean):
    """The problem of a mean, whose gaps are filled from donors rather than weighted for."""

    name, title, has_link = "impute", "Multiple Imputation", True

    by: tuple[str, ...] = ()

    def compile(self, spec: Specification, inputs: Inputs) -> Compiled:
        return compile_regression(spec, inputs, GAUSSIAN, {"by=": self.by})


def imputed_column(compiled: Compiled, by: tuple[str, ...]) -> str:
    """The column that donors fill. A transform of it, such as log(y), only guides the matching."""
    spec = compiled.problem.spec
    response = response_of(parse(spec.formula, compiled.rows.table.names))
    if len(response.variables) > 1:
        raise FormulaError(f"{response.name!r} reads several columns. Compute it as one first.")
    if response.variables[0] in by:
        raise FormulaError(f"by= names the response {response.name!r}. Remove it there.")
    return response.variables[0]


def donor_groups(compiled: Compiled, by: tuple[str, ...]) -> list[Array]:
    """The problem's rows in groups that agree on `by`, each with a donor if it needs one."""
    table, groups = compiled.rows.table, compiled.cells(by)
    n_complete = compiled.problem.step.observed.stop
    if empty := [group for group in groups if group[0] >= n_complete]:
        first = compiled.order[empty[0][0]]
        values = ", ".join(f"{name} = {plain_level(table.column(name)[first])!r}" for name in by)
        raise DataError(
            f"{len(empty)} of the {len(groups)} groups of by= have no donor, such as {values}, "
            f"where the response is missing in all {len(empty[0])} rows. Merge levels, or match on "
            "less."
        )
    return groups

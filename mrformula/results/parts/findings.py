"""What the record of a derived result holds beyond its estimates."""

from dataclasses import dataclass
from typing import Any

from mrformula.tasks.base import Findings


@dataclass(frozen=True)
class Borrowed(Findings):
    """What `pool` read from the fits that it combined."""

    tag = "borrowed"

    terms: dict[str, tuple[int, int]]  # where each term's coefficients start and stop
    units: str | None  # of the coefficients, as `scales` names them


@dataclass(frozen=True)
class Averages(Findings):
    """The layout of marginal means or effects: each of `items` within each of `cells`.

    On a ratio scale the record's parameters are logarithms.
    """

    tag = "averages"

    variable: str
    quantity: str  # what each parameter is, in a word or two
    items: list[Any]  # the variable's levels, their contrasts, or its slope
    cells: list[dict[str, Any]]  # the subgroup, and the values that other variables are set to
    scale: str = "difference"
    reference: Any = None  # the level that the others are contrasted with
    varies: bool = True  # whether the model has a term that lets an effect differ between cells

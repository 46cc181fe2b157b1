"""The arguments that every task shares."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from mrformula.numerics.families import Family
from mrformula.problem.candidates import STAGES, Candidate, Model, Role

Engine: TypeAlias = Literal["patsy", "formulaic"]
Missing: TypeAlias = Literal["raise", "drop", "indicate", "model"]
CovType: TypeAlias = Literal[
    "jackknife", "sandwich", "bootstrap", "propensity", "efficient", "replicates", "none"
]
Calibration: TypeAlias = Literal["el", "entropy"]
Shares: TypeAlias = Literal["running", "final"]
LonelyPSU: TypeAlias = Literal["raise", "certainty", "adjust", "average"]
ASYMPTOTIC_COV_TYPES = (
    "propensity",
    "efficient",
)  # the papers' variances, which take a model to be right


@dataclass(frozen=True)
class Specification:
    """The shared arguments of one call, checked and in a standard form."""

    formula: str
    family: Family
    method: str
    engine: Engine
    missing: Missing
    seed: int
    models: dict[Role, tuple[Model, ...]] = field(default_factory=dict)
    balance: str | None = None
    cov_type: CovType = "none"
    has_default_cov_type: bool = False  # so that a small sample may be given another
    n_boot: int = 1000
    n_folds: int = 5
    n_splits: int = 10
    calibration: Calibration = "el"
    shares: Shares = "running"
    subset: str | None = None
    allocation: str | None = None  # the arm, and the strata in which it was balanced
    replicate_scale: tuple[float, ...] = ()  # one for each replicate weight
    lonely_psu: LonelyPSU = "raise"
    df: float | None = None  # the design's degrees of freedom, where its producer states them
    # Results saved by earlier releases have neither of these, and so recompile as they were fitted.
    derives_weights: bool = False  # from fpc
    vets_replicates: bool = False

    def of(self, role: Role) -> tuple[Model, ...]:
        return self.models.get(role, ())

    def candidates(self) -> Iterator[Candidate]:
        for model in (model for models in self.models.values() for model in models):
            each = model.values() if isinstance(model, dict) else [model]
            yield from (candidate for candidate in each if isinstance(candidate, Candidate))

    @property
    def has_learner(self) -> bool:
        return any(candidate.learner is not None for candidate in self.candidates())

    @property
    def is_orthogonal(self) -> bool:
        """Whether each learner faces a model of the other kind, which absorbs its error."""
        pairs = [[*map(self.of, roles)] for roles in STAGES]
        pairs[0][0] += self.of("censoring")  # it is part of the weights, as the propensity is
        return all(
            all(pair) or not any(getattr(m, "learner", None) is not None for ms in pair for m in ms)
            for pair in pairs
        )

    @property
    def formulas(self) -> list[str]:
        texts = [
            self.formula,
            self.balance,
            self.allocation,
            self.subset and f"I({self.subset})",
            *(each.formula for each in self.candidates()),
        ]
        return [text for text in texts if isinstance(text, str)]

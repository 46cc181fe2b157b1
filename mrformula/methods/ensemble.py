"""The ensemble: one prediction made of all the outcome candidates, as in Duan and Yin (2017).

An outcome candidate then costs no constraint, so weights exist in small samples and wide models.
"""

import numpy as np

from mrformula.methods.base import SharedWeightsMethod
from mrformula.numerics import dual
from mrformula.numerics.dual import Rowwise, value_of
from mrformula.solving.ceilings import Curve
from mrformula.solving.constraints import Constraint, Side, balance_constraints
from mrformula.solving.fitted_step import FittedStep
from mrformula.solving.projection import least_squares, regress
from mrformula.solving.solver import Solver, Subject

MARGIN = 1e-6  # how far inside its family's range a prediction is kept, for the link's sake


class Ensemble(SharedWeightsMethod):
    name, takes, calibrates = "ensemble", ("any", "any"), True
    uses = ("means", "regressions", "arms", "visits")
    is_weighting = False

    def weights(self, step: FittedStep, solver: Solver) -> Rowwise:
        """Calibrated on the propensity candidates alone."""
        return step.calibrated(solver, balance_constraints(step.problem))

    def prediction(self, step: FittedStep, solver: Solver) -> Rowwise:
        """The GLM of y on each candidate's linear predictor, which is right if any of them is.

        For a factor, each level's indicator is regressed on all the candidates' probabilities.
        """
        respondents = Side(step.observed, step.mask)
        if dual.is_stacked(step.y):
            return least_squares(solver, step.on_predictions(), step.y, respondents, step.observed)[
                0
            ]
        family, warm_start = step.problem.spec.family, solver.warm_start()
        if not solver.is_refit:
            typical = np.abs(value_of(step.y)[..., step.observed]).mean()
            warm_start["range"] = (
                (MARGIN, 1 - MARGIN) if family.name == "binomial" else (MARGIN * typical, np.inf)
            )
        predictions = (
            step.a if family.is_linear else [dual.clipped(a, *warm_start["range"]) for a in step.a]
        )
        regressors = [
            Constraint.on_fit(model, dual.predictor_at(family, a))
            for model, a in zip(step.outcome, predictions, strict=True)
        ]
        label = "the ensemble of the outcome candidates"
        offset = next((each.offset for each in step.outcome if each.offset is not None), None)
        curve = Curve(step.problem, label, family, offset, step.y, step.observed, step.at_risk)
        subject = Subject(f"{label} of {step.description}", title=label)
        return regress(solver, regressors, step.y, respondents, family, subject, curve)

"""Tables that show whether to trust a fit."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from mrformula.analysis.candidates import working_models
from mrformula.analysis.record import Record
from mrformula.analysis.run import recompile
from mrformula.errors import ConvergenceWarning, FormulaError, MRFormulaError, warn
from mrformula.inference.jackknife import mahalanobis
from mrformula.methods.registry import METHODS
from mrformula.numerics.arrays import Array
from mrformula.problem.candidates import PROPENSITIES


def central_weights(record: Record) -> Array:
    """The weights in the caller's order; with several quantiles, those nearest the median."""
    assert record.rows is not None
    return record.rows.weights[np.abs(np.array(record.quantiles or [0.5]) - 0.5).argmin()]


def drop_one_table(
    record: Record, present: Callable[[Array], Array], names: list[str]
) -> pd.DataFrame:
    task, compiled = recompile(record)
    problem, takes = compiled.problem, METHODS[record.method].takes
    if not set(takes) <= {"any", "some"}:
        raise FormulaError(
            f"method={problem.spec.method!r} cannot do without a candidate. drop_one() is for "
            'methods that take any number of them, such as method="mr".'
        )
    models = {(model.role, model.number): model for model in working_models(problem)}
    labels, estimates = ["(none)"], [present(record.params)]
    for (role, number), model in models.items():
        if takes[role not in PROPENSITIES] == "some" and sum(key[0] == role for key in models) == 1:
            continue  # the method needs a model of this kind
        labels.append(
            f"outcome model {number}" if compiled.modelled and role == "outcome" else model.name
        )
        try:
            estimates.append(present(task.fit(problem.without(role, number)).params))
        except MRFormulaError as error:
            warn(f"Without {model.label} there is no estimate. {error}", ConvergenceWarning)
            estimates.append(np.full(len(names), np.nan))
    return pd.DataFrame(estimates, pd.Index(labels, name="dropped"), names)


def influence_table(
    record: Record, count: int, present: Callable[[Array], Array], names: list[str]
) -> pd.DataFrame:
    if record.quantiles:
        raise FormulaError("A quantile is not smooth in any one row. Look at weights instead.")
    task, compiled = recompile(record)
    full = task.fit(compiled.problem, linearise=True)
    influence = full.influence()
    shares = mahalanobis(influence)
    rows = np.argsort(-shares)[:count]
    changes = np.array([present(full.params - influence[:, row]) for row in rows])
    assert record.rows is not None
    positions = compiled.positions[rows]
    about = {
        "observed": full.weights()[0, rows] > 0,
        "weight": central_weights(record)[positions],
        "variance_share": shares[rows],
    }
    table = pd.DataFrame(about, record.rows.index[positions])
    table[[f"change in {name}" for name in names]] = changes - present(full.params)
    return table

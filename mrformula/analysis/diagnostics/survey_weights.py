"""The adjusted weights and their replicates, for other survey software."""

import numpy as np
import pandas as pd

from mrformula.analysis.estimator import Analysis
from mrformula.analysis.fitting.survey_design import with_derived_weights
from mrformula.analysis.record import Record
from mrformula.errors import DataError, FormulaError, InferenceWarning, listing, warn
from mrformula.frames.columns import tidy
from mrformula.inference.parallel import Runner
from mrformula.inference.refits import batch_size, refit
from mrformula.inference.resampling import seeded_resamples
from mrformula.methods.registry import METHODS, methods_for
from mrformula.numerics.arrays import Array, blocks
from mrformula.problem.problem import Problem
from mrformula.problem.sampling import Replicated

MOST_ENTRIES = 10**8


def survey_weights(record: Record, with_replicates: bool, runner: Runner) -> pd.DataFrame:
    analysis = Analysis.of(record)
    task, compiled, problem = analysis.task, analysis.compiled, analysis.problem
    full = analysis.full
    weighting = [name for name in methods_for(task.needs) if METHODS[name].is_weighting]
    if record.method not in weighting:
        raise FormulaError(
            f"method={record.method!r} adds predictions to its weights, so the weights alone do "
            f"not give its estimate. Fit with one of {listing(weighting)}."
        )
    assert record.inputs is not None
    given = with_derived_weights(problem.spec, record.inputs).per_row.get("weights")
    # Back to the caller's scale, which also takes out any number of trials.
    unit = (1.0 if given is None else tidy(given).to_numpy()[compiled.positions]) / problem.weights
    population = problem.first_steps[0].at_risk
    columns = {"weight": full.weights()[0] * problem.weights[population].sum()}
    scales = np.empty(0)
    if with_replicates:
        case_weights, scales = _replicates(problem)
        each = case_weights.__getitem__
        adjusted, ok = refit(
            full.estimator, each, len(scales), runner, "replicates", of_weights=True
        )
        adjusted *= case_weights[:, population].sum(axis=1, keepdims=True)
        if not ok.all():
            warn(
                f"No weights exist under {(~ok).sum()} of the {len(ok)} replicates, which are left "
                "out; the others are scaled up to make up for them. Use fewer or simpler "
                "candidates.",
                InferenceWarning,
            )
        scales = scales[ok] * scales.sum() / scales[ok].sum()
        columns |= {f"replicate_{r + 1}": adjusted[r] for r in np.flatnonzero(ok)}
    values = compiled.in_callers_order(unit * np.array(list(columns.values())), 0.0)
    frame = pd.DataFrame(values.T, record.inputs.frame.index, list(columns))
    frame.attrs |= {"replicate_scale": scales.tolist(), "df": problem.sampling.df}
    return frame


def _replicates(problem: Problem) -> tuple[Array, Array]:
    sampling, spec = problem.sampling, problem.spec
    if isinstance(sampling, Replicated):
        return sampling.replicates, sampling.scales
    # No set of deletions has the variance of a stratified randomisation.
    is_bootstrap = spec.cov_type == "bootstrap" or spec.allocation is not None
    count = spec.n_boot if is_bootstrap else sampling.n_units
    if count * problem.length > MOST_ENTRIES:
        raise DataError(
            f"{count} replicates of {problem.length} rows are too many to hold. Fit with "
            'cov_type="bootstrap" and a smaller n_boot, or pass replicates=False.'
        )
    if is_bootstrap:
        batches = blocks(count, batch_size(problem))
        draws = np.vstack([seeded_resamples(sampling, spec.seed, batch) for batch in batches])
        return draws, np.full(count, sampling.inflation / (count - 1))
    return sampling.deletions(np.arange(count)), np.array(sampling.deletion_scales)

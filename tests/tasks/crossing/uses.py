"""All that one does with a result. Each gives its numbers, and any standard errors."""

import numpy as np

from mrformula import compare

HALVES = "noise > 0"  # a column that every saved fit holds, and that cuts across the clusters


def _of(result):
    table = result.summary_frame()
    return table["estimate"], table["std_error"]


def estimates(fit, data, variable):
    return _of(fit)


def summary(fit, data, variable):
    table = fit.summary2().tables[1]
    assert all(term in fit.summary().as_text() for term in table.index)
    return table["Coef."], table["Std.Err."]


def table(fit, data, variable):
    return _of(compare({"one": fit}))


def plot(fit, data, variable):
    ax = fit.plot()
    bars = [bar.datavalues for bar in ax.containers if hasattr(bar, "datavalues")]
    return np.concatenate([*(line.get_xdata() for line in ax.lines), *bars]), None


def joint_test(fit, data, variable):
    last = np.eye(len(fit.params))[-1:]
    single, joint = fit.t_test((last, [1])), fit.wald_test((last, [1]))
    np.testing.assert_allclose(joint.pvalue, single.pvalue)
    return single.effect, single.sd


def prediction(fit, data, variable):
    found = fit.get_prediction(data.attrs["new rows"])
    np.testing.assert_allclose(
        found.predicted_mean, np.ravel(fit.predict(data.attrs["new rows"]).T)
    )
    return found.predicted_mean, found.se_mean


def marginal_means(fit, data, variable):
    return _of(fit.marginal_means(variable, at={variable: [0, 1]}, covariates="sampled"))


def marginal_effects(fit, data, variable):
    return _of(fit.marginal_effects(variable, scale="ratio", covariates="sampled"))


def column_effects(fit, data, variable):
    found = fit.get_margeff()
    return found.margeff, found.margeff_se


def sensitivity(fit, data, variable):
    return _of(fit.sensitivity([0.1]))


def margin_sensitivity(fit, data, variable):
    means = fit.marginal_means(variable, at={variable: [0, 1]}, covariates="sampled")
    return _of(means.sensitivity([0.5]))


def reference_based(fit, data, variable):
    return _of(fit.reference_based(None if hasattr(fit, "arms") else data.attrs["arm"], kept=0.5))


def subgroups(fit, data, variable):
    return _of(fit.subgroups(HALVES, term=fit.params.index[-1]))


def margin_subgroups(fit, data, variable):
    effects = fit.marginal_effects(variable, covariates="sampled")
    return _of(effects.subgroups(HALVES))


def contrasts(fit, data, variable):
    has_levels = fit._record.task.name == "shares" or hasattr(fit, "arms")
    levels = fit if has_levels else fit.marginal_means(variable, at={variable: [0, 1]})
    return _of(levels.contrasts("pairwise"))


def balance(fit, data, variable):
    return fit.balance("x"), None


def drop_one(fit, data, variable):
    return fit.drop_one(), None


def weights(fit, data, variable):
    return (fit.weights * data["x"]).sum(), None


def survey_weights(fit, data, variable):
    found = fit.survey_weights(replicates=False)["weight"]
    return (found * data["x"]).sum() / found.sum(), None


def influence(fit, data, variable):
    """Over all rows the changes cancel, and their cubes do not depend on the order."""
    changes = fit.influential(len(data)).filter(like="change in")
    assert (changes.sum().abs() < 0.05 * changes.abs().sum()).all()
    labels = changes.index if changes.index.name == "id" else data.loc[changes.index, "id"]
    units = data.groupby("id")["unit"].first().loc[labels].to_numpy()
    return (changes.groupby(units).sum() ** 2).sum() ** 0.5, None


def overlap(fit, data, variable):
    ax = fit.plot_overlap()
    assert fit.plot_weights().lines
    assert fit.plot_balance("x").get_yticklabels()
    return ax.dataLim.intervalx, None


USES = {
    each.__name__: each
    for each in (
        *(summary, table, plot, joint_test, prediction, marginal_means, marginal_effects),
        *(column_effects, sensitivity, margin_sensitivity, reference_based, balance, drop_one),
        *(subgroups, margin_subgroups, contrasts),
        *(weights, survey_weights, influence, overlap),
    )
}

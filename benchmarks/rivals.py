"""The same estimates from other code: a plain statsmodels loop, and delicatessen."""

import numpy as np
import statsmodels.api as sm
from scipy.special import expit


def han_by_statsmodels(y, main, candidate):
    """Han's estimator with one logistic and one linear candidate, both on `candidate`."""
    observed = ~np.isnan(y)
    pi = sm.Logit(observed, candidate).fit(disp=0).predict()
    a = sm.OLS(y[observed], candidate[observed]).fit().predict(candidate)
    completed = sm.OLS(np.where(observed, y, a), main).fit().predict()
    g = np.column_stack([pi, main * (a - completed)[:, None]])
    g = (g - g.mean(axis=0))[observed] / g.std(axis=0)
    rho = np.zeros(g.shape[1])
    for _ in range(50):
        scaled = g / (1 + g @ rho)[:, None]
        step = np.linalg.solve(scaled.T @ scaled, scaled.sum(axis=0))
        while (1 + g @ (rho + step)).min() <= 0:
            step /= 2
        rho += step
        if np.abs(step).max() < 1e-8:
            break
    return sm.WLS(y[observed], main[observed], 1 / (1 + g @ rho)).fit().params


def bootstrap_by_statsmodels(y, main, candidate, n_boot):
    resamples = np.random.default_rng(0).integers(len(y), size=(n_boot, len(y)))
    fits = [han_by_statsmodels(y[rows], main[rows], candidate[rows]) for rows in resamples]
    return np.std(fits, axis=0, ddof=1)


def aipw_mean_by_delicatessen(y, candidate):
    """The AIPW mean and its sandwich standard error."""
    from delicatessen import MEstimator
    from delicatessen.estimating_equations import ee_regression

    observed, y = (~np.isnan(y)).astype(float), np.nan_to_num(y)
    # Its root-finder needs standardised columns.
    scaled = sm.add_constant(
        (candidate[:, 1:] - candidate[:, 1:].mean(0)) / candidate[:, 1:].std(0)
    )
    size = scaled.shape[1]

    def equations(theta):
        alpha, gamma = theta[1 : size + 1], theta[size + 1 :]
        a = scaled @ gamma
        return np.vstack(
            [
                a + observed * (y - a) / expit(scaled @ alpha) - theta[0],
                ee_regression(alpha, scaled, observed, "logistic"),
                ee_regression(gamma, scaled, y, "linear") * observed,
            ]
        )

    estimator = MEstimator(equations, init=np.zeros(2 * size + 1))
    estimator.estimate()
    return estimator.theta[0], np.sqrt(estimator.variance[0, 0])

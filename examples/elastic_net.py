"""Li, Gu and Liu's (2020) setting: elastic nets on main effects and interactions, then mixed.

One net of each kind sees the true covariates x, and one sees only their transforms v.
"""

from sklearn.linear_model import ElasticNetCV, SGDClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from mrformula import Candidate, compare, datasets, mr_mean

survey = datasets.simulate_kang_schafer(1000, rng=2020)
formulas = ["~ (x1 + x2 + x3 + x4)^2", "~ (v1 + v2 + v3 + v4)^2"]
logistic_net = SGDClassifier(loss="log_loss", penalty="elasticnet", alpha=0.02, l1_ratio=0.5)
linear_net = ElasticNetCV(l1_ratio=0.9, cv=3, max_iter=20_000, tol=1e-3)


def candidates(net):
    return [Candidate(terms, learner=make_pipeline(StandardScaler(), net)) for terms in formulas]


models = {"propensity": candidates(logistic_net), "outcome": candidates(linear_net), "rng": 1}
fits = [mr_mean("y", survey, **models, method=method) for method in ("mix", "mr", "mr-reg")]
print(fits[0].summary(), "\nThe true mean is 210.", sep="\n")
print(compare([*fits, mr_mean("y", survey, method="cc")]))

"""A candidate that fits, but is probably not what was meant, warns and says so in the summary."""

import numpy as np
import pytest

from mrformula import Candidate, DataWarning, Known, mr_glm


def said(result):
    return " ".join(result.summary().as_text().split())


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("I(site == 'North')", "no row meets. The nearest level to 'North' is 'north'"),
        ("I(site != 'west ')", "nearest level to 'west ' is 'west'"),
        ("ifelse(z == 1 | site == 'suoth', x, 0)", "nearest level to 'suoth' is 'south'"),
        ("I(site %in% c('north', 'wset'))", "nearest level to 'wset' is 'west'"),
        ("I(factor(arm) == 3)", "nearest value to 3 is 2"),
        ("I(age > 100)", "nearest value to 100 is 69"),
        ("I(age > 0)", "is True in every row"),
        ("I(0 * x)", "is 0 in every row"),
    ],
)
@pytest.mark.parametrize("role", ["propensity", "outcome", "balance"])
def test_a_term_that_adjusts_for_nothing(study, term, message, role):
    options = {"propensity": "~ s", "cov_type": "none", role: f"~ s + {term}"}
    with pytest.warns(DataWarning, match=f"in {role}.*{message}") as caught:
        result = mr_glm("y ~ x", study, **options)
    assert len(caught) == 1
    assert message in said(result)


def test_a_misspelt_level_in_the_main_formula(study):
    with pytest.warns(DataWarning, match="main formula .* nearest level to 'West' is 'west'"):
        mr_glm("y ~ I(site == 'West' | z == 1)", study, propensity="~ s")


@pytest.mark.parametrize(
    ("formula", "options"),
    [("count ~ x + offset(log(age))", {}), ("count ~ x", {"offset": "exposure"})],
)
def test_an_outcome_model_without_the_offset(study, formula, options):
    data = study.assign(exposure=np.log(study.age), guess=5.0 + study.z)

    def fit(outcome):
        return mr_glm(formula, data, family="poisson", outcome=outcome, cov_type="none", **options)

    for outcome in ("~ x + s", Candidate("~ . + s", family="gaussian")):
        with pytest.warns(DataWarning, match="outcome model 1 .* leaves out .* offset"):
            assert "Write it as '~ . + ...'" in said(fit(outcome))
    for outcome in ("~ . + s", "~ s + log(age)", "~ s + offset(log(age))", Known("guess")):
        assert "leaves out" not in said(fit(outcome))

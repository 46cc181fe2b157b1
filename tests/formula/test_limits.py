"""A formula may be larger than any that people write, and is refused by name past that."""

import numpy as np
import pytest

from mrformula import FormulaError, mr_glm
from mrformula.formula.syntax import MOST_BRACKETS, MOST_CHARACTERS, MOST_OPERATIONS, MOST_TERMS


def fit(formula, study):
    return mr_glm(formula, study, method="cc", cov_type="none").params


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ " + "(" * MOST_BRACKETS + "x" + ")" * MOST_BRACKETS,
        "ifelse(x > 9, 0, " * (MOST_BRACKETS - 1) + "y" + ")" * (MOST_BRACKETS - 1) + " ~ x",
        "y" + " + 0" * MOST_OPERATIONS + " ~ x",
        "y ~ x" + " + x" * (MOST_TERMS - 1),
        f"y + age %in% c({', '.join(map(str, range(100, 5000)))}) ~ x",
    ],
    ids=["brackets", "calls", "operations", "terms", "values"],
)
def test_up_to_the_limits(formula, study):
    np.testing.assert_allclose(fit(formula, study), fit("y ~ x", study))


@pytest.mark.parametrize(
    "right",
    [
        "(" * 5000 + "x" + ")" * 5000,
        "log(" * (MOST_BRACKETS + 1) + "x" + ")" * (MOST_BRACKETS + 1),
        "I(x" + " + 0" * (MOST_OPERATIONS + 5) + ")",
        "I(x" + " + 0" * 20_000 + ")",
        "I(" + "-" * 5000 + "x)",
        "I(x" + " %% 7" * 2000 + ")",
        "I(x" + ".abs()" * 2000 + ")",
        "+" * 5000 + "x",
        "x" + " + x" * (MOST_TERMS + 1),
        "*".join(f"v{j}" for j in range(40)),
        f"({' + '.join(f'v{j}' for j in range(60))})^30",
        "x" + " " * MOST_CHARACTERS,
    ],
    ids=lambda right: right[:8],
)
def test_past_them(right, study):
    with pytest.raises(FormulaError, match="the limit|The limit") as refusal:
        fit(f"y ~ {right}", study)
    assert len(str(refusal.value)) < 200

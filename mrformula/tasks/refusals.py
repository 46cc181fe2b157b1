"""What cannot follow which result, and why. The table in docs/limits.md is made from this one."""

from collections.abc import Iterable

_MARGINS = ("marginal_means", "marginal_effects")
_PREDICTIONS = ("predict", "get_prediction")
_NEEDS_A_REGRESSION = (
    "moves responses by the effect in a regression for their mean. Use it on a fit from mr_ate, "
    "mr_gee or mr_glm, with the arm in the formula."
)
_NEEDS_A_MEAN = (
    "shifts the mean of a missing response, so it does not cover quantiles or cel_glm. Use it on a "
    "fit from mr_glm, mr_mean, mr_ate or mr_gee."
)
_NEEDS_A_NUMBER = (
    "shifts the mean of a missing response, and a factor has none. Cut the response in two, as in "
    "I(y == 'yes'), and fit that with family=\"binomial\"."
)
_NEEDS_ONE_SET_OF_WEIGHTS = (
    "needs weights that give the estimates, and this fit has no single set of weights that does. "
    "Use mr_glm, mr_mean or mr_ate, or mr_quantreg with one quantile."
)

# By a kind of result, as the manual calls it: the methods that it refuses, and the words that
# follow the method's name in the error. A task or a result's findings list their kinds in `limits`.
REFUSALS: dict[str, dict[tuple[str, ...], str]] = {
    "A mean": {("reference_based",): _NEEDS_A_REGRESSION},
    "A factor's shares": {
        (*_MARGINS, "get_margeff", "get_prediction", "t_test_pairwise", "wald_test_terms"): (
            "needs a regression. Shares have no covariates or terms. See summary_frame() for their "
            "intervals, and compare them with contrasts(). To model one level, use mr_glm with a "
            "response such as I(y == 'yes')."
        ),
        ("sensitivity",): (
            "shifts a mean, and shares must sum to one. Use it on one level's share, as from "
            "mr_mean(\"I(y == 'yes')\", ...)."
        ),
        ("reference_based",): _NEEDS_A_REGRESSION,
    },
    "Ordinal and multinomial regression": {
        ("sensitivity", "reference_based"): _NEEDS_A_NUMBER,
        ("get_margeff",): "is for a single mean. marginal_effects gives each level's probability.",
    },
    "Multinomial regression": {
        ("t_test_pairwise",): (
            "compares a factor's coefficients, and here each level of the response has its own. "
            "Call it on the result of marginal_means."
        ),
    },
    "The arms' shares": {("sensitivity", "reference_based"): _NEEDS_A_NUMBER},
    "Win probabilities and win odds": {
        ("t_test_pairwise",): (
            "subtracts contrasts with the reference arm, which does not give the win odds of two "
            'other arms. Use contrasts("pairwise").'
        ),
    },
    "Treatment effects": {
        ("get_margeff",): "is not needed: mr_ate's params are marginal effects already. Use those.",
    },
    "Rates": {
        ("survey_weights",): (
            "cannot reproduce a rate, whose count and exposure each have their own weights. Use "
            "mr_glm with the same offset."
        ),
    },
    "Quantiles": {
        ("sensitivity",): _NEEDS_A_MEAN,
        ("reference_based",): _NEEDS_A_REGRESSION,
        ("influential",): "needs derivatives, and a quantile is not smooth in any one row. Look at "
        "weights instead.",
    },
    "Several quantiles": {
        ("get_margeff",): "takes one quantile at a time. Use marginal_effects.",
        ("survey_weights",): _NEEDS_ONE_SET_OF_WEIGHTS,
    },
    "`cel_glm`": {
        ("sensitivity", "reference_based"): _NEEDS_A_MEAN,
        ("survey_weights",): _NEEDS_ONE_SET_OF_WEIGHTS,
    },
    "Repeated measures": {("survey_weights",): _NEEDS_ONE_SET_OF_WEIGHTS},
    "Time to event": {
        (*_PREDICTIONS, *_MARGINS, "get_margeff"): (
            "needs a regression on covariates, and mr_survival's estimates are averages over them "
            "already. Use arms for each arm's own, survival() for its curve, or subgroups()."
        ),
        ("reference_based",): "needs a fit from mr_ate, mr_gee or mr_glm.",
        ("survey_weights",): (
            "cannot reproduce a survival curve, whose weights change with time. The attribute "
            "weights has those of the rows that are not censored before the horizon."
        ),
    },
    "A reference-based analysis": {
        ("survey_weights",): (
            "has none to give. No weights reproduce a reference-based analysis, which moves the "
            "responses. Take them from the fit that it was made from."
        ),
    },
    "Contrasts": {
        ("contrasts", "t_test_pairwise", "wald_test_terms"): (
            "needs arms, levels or terms, and these are contrasts already. Call it on the result "
            "that they were made from, or test them with wald_test."
        ),
    },
    "Subgroups": {
        ("t_test_pairwise", "wald_test_terms"): (
            "needs a formula's terms. For subgroups, heterogeneity tests that the levels agree, "
            "and contrasts() compares them."
        ),
    },
    "Margins": {
        ("wald_test_terms",): (
            "needs a formula's terms, and margins have none. Use wald_test, or the fit's own "
            "wald_test_terms()."
        ),
    },
}


def refusals(limits: Iterable[str]) -> dict[str, str]:
    """The reason for each method that these kinds of result refuse. The later kind's is given."""
    return {
        method: reason
        for kind in limits
        for methods, reason in REFUSALS[kind].items()
        for method in methods
    }

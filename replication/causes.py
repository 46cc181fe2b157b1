"""Why our figures differ from a paper's: for each paper, a query on the cells and its cause."""

UNEXPLAINED = "No cause is known. Among some 3000 comparisons, a few large ones arise by chance."
CAUSES = {
    "han": [
        (
            "estimator in ('AIPW-0101', 'AIPW-0110')",
            "The wrong propensity model gives some rows inverse weights in the tens of thousands, "
            "so a handful of data sets decide these moments, and no two runs agree on them. Both "
            "runs show the same failure of AIPW.",
        ),
        (
            "estimator == 'normalised 1/pi1'",
            "This model is saturated, so its inverse weights add up to n and normalising changes "
            "nothing. The published row differs from the unnormalised one all the same, as it "
            "would if the weights had been divided by their mean among respondents.",
        ),
    ],
    "wang": [
        (
            "table == 3 and estimator.str.startswith('OR')",
            "The published root mean squared errors hardly fall from n = 500 to 1000, and the "
            "right model is shown as biased. Least squares does neither, so these rows are likely "
            "in error.",
        ),
        (
            "estimator.str.match('OR|AIPW')",
            "The paper describes an outcome model for each arm, which is what `mr_ate` fits. Its "
            "figures are those of one model for both arms with a term for treatment: in Example 1, "
            "such a fit gives the published biases.",
        ),
        (
            "estimator.str.match('MR') and statistic == 'rmse'",
            "These are root mean squared errors, and ours are the smaller. A few fits in which "
            "a solver stopped short of the weights would raise the published ones.",
        ),
    ],
    "han_wang_song": [
        (
            "statistic == 'mean_se'",
            "The estimates agree in bias and spread, but some estimated standard errors do not. "
            "They rest on a local estimate of a variance that grows exponentially, and so depend "
            "on the kernel and the bandwidths searched, which likely differ from the paper's. "
            "Ours tend to be above the true spread for `x2`, and below it for `x1`.",
        ),
    ],
}

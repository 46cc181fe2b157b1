# Prints the numbers in test_margins.py. From the project's root: Rscript tests/results/emmeans.R
library(emmeans)
trial <- read.csv("data/simulated_trial.csv")
trial$arms <- factor(trial$arms)
trial$race <- factor(trial$race)
robust <- function(fit) {
  bread <- summary(fit)$cov.unscaled
  bread %*% crossprod(model.matrix(fit) * residuals(fit, "response")) %*% bread
}
show <- function(grid) {
  table <- as.data.frame(summary(grid))
  print(unname(as.matrix(table[which(names(table) == "SE") - 1:0])), digits = 10)
}

# Complete cases, averaged over every row's covariates.
linear <- lm(cd496 ~ arms * race + arms * cd40 + age, trial)
means <- emmeans(linear, "arms", data = trial, weights = "proportional", vcov. = robust(linear))
show(means)
show(contrast(means, "revpairwise"))
show(emtrends(linear, "arms", "cd40", data = trial, vcov. = robust(linear)))
show(emmeans(linear, c("arms", "race"), at = list(cd40 = 200, age = 40), vcov. = robust(linear)))

logistic <- glm(offtrt ~ arms * race + symptom, binomial, trial, control = list(epsilon = 1e-14))
cells <- ref_grid(logistic, cov.keep = "symptom", vcov. = robust(logistic))
risks <- emmeans(regrid(cells), "arms", weights = "proportional")
show(risks)
show(contrast(regrid(risks, "log"), "trt.vs.ctrl"))
show(contrast(regrid(risks, "logit"), "trt.vs.ctrl"))

# For each expression in its position: the rows used, and the estimates. gaps.py runs this.
library(survival)
folder <- commandArgs(trailingOnly = TRUE)[1]
data <- read.csv(file.path(folder, "data.csv"), na.strings = "")
data$flag <- as.logical(data$flag)
asked <- read.csv(file.path(folder, "asked.csv"))

least_squares <- function(call) {
  model <- eval(parse(text = call))
  stopifnot(!anyNA(coef(model)), deviance(model) > 1e-9)
  c(nobs(model), coef(model))
}
risk <- function(left) {
  curve <- survfit(as.formula(paste(left, "~ 1")), data)
  stopifnot(max(curve$time) >= 2, sum(curve$n.event) > 0)
  c(curve$n, 1 - summary(curve, times = 2)$surv)
}
regression_mean <- function(term) {
  rows <- data[!is.na(eval(parse(text = term), data)), ]
  model <- lm(as.formula(paste("partial ~ z +", term)), rows)
  stopifnot(!anyNA(coef(model)))
  c(nrow(rows), mean(predict(model, rows)))
}
compute <- function(position, text) switch(position,
  "response" = , "binary response" = least_squares(sprintf("lm(I(1 * (%s)) ~ z, data)", text)),
  "time" = risk(sprintf("Surv(%s, died)", text)),
  "event" = risk(sprintf("Surv(days, %s)", text)),
  "covariate" = least_squares(sprintf("lm(y ~ z + %s, data)", text)),
  "candidate" = regression_mean(text),
  least_squares(sprintf("lm(y ~ z, data, %s = %s)", position, text))
)
attempt <- function(position, text) tryCatch(
  paste(sprintf("%.10g", suppressWarnings(compute(position, text))), collapse = " "),
  error = function(e) ""
)
writeLines(mapply(attempt, asked$position, asked$text), file.path(folder, "answers"))

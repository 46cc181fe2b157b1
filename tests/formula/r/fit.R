# Fits each formula with lm, and evaluates each basis. corpus.py runs this; see there.
library(splines)
folder <- commandArgs(trailingOnly = TRUE)[1]
within_folder <- function(name) file.path(folder, name)

read <- function(name) {
  data <- read.csv(within_folder(name), check.names = FALSE, na.strings = "")
  transform_columns <- list(
    g = factor, h = factor, entry = as.Date, exit = as.Date, flag = as.logical,
    grade = function(x) ordered(x, c("mild", "moderate", "high")),
    spare = function(x) factor(x, c("one", "unused", "two", "three"))
  )
  for (name in names(transform_columns)) data[[name]] <- transform_columns[[name]](data[[name]])
  data
}
data <- read("data.csv")
beyond <- read("beyond.csv")
line <- function(values) paste(sprintf("%.10g", values), collapse = " ")

fit <- function(text) {
  model <- lm(as.formula(text), data, na.action = na.fail)
  line(c(anyNA(coef(model)), deviance(model), head(fitted(model), 6)))
}
basis <- function(text) {
  frame <- model.frame(as.formula(paste("~ 0 +", text)), data)
  line(t(model.matrix(terms(frame), model.frame(terms(frame), rbind(head(data, 3), beyond)))))
}
each_line <- function(name, compute) {
  attempt <- function(text) tryCatch(suppressWarnings(compute(text)), error = function(e) "")
  writeLines(vapply(readLines(within_folder(name)), attempt, ""), within_folder(paste0(name, ".out")))
}
each_line("formulas", fit)
each_line("bases", basis)

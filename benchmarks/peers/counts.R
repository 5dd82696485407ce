# Fits counts for counts.py. Arguments: a CSV file, "glmer" or "glmmTMB", and pairs of a
# family and a formula. Prints a line for each pair.
suppressMessages({library(lme4); library(glmmTMB)})
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
models <- matrix(arguments[-(1:2)], nrow = 2)

# With nAGQ > 1, glmer's log-likelihood lacks that of the saturated model, so it is added.
by_glmer <- function(family, formula) {
  control <- glmerControl("bobyqa", tolPwrss = 1e-12)
  model <- glmer(as.formula(formula), data, family, control = control, nAGQ = 25)
  y <- getME(model, "y")
  n <- weights(model)
  saturated <- if (family == "poisson") dpois(y, y, TRUE) else dbinom(round(y * n), n, y, TRUE)
  c(logLik(model) + sum(saturated), fixef(model), getME(model, "theta"))
}

by_glmmtmb <- function(family, formula) {
  family <- eval(str2lang(family))
  fit <- function() sqrt(diag(glmmTMB(as.formula(formula), data, family)$sdr$cov.fixed))
  fit()
  median(replicate(3, system.time(fit(), gcFirst = FALSE)[["elapsed"]]))
}

run <- if (arguments[2] == "glmer") by_glmer else by_glmmtmb
for (j in seq_len(ncol(models))) {
  found <- tryCatch(suppressMessages(suppressWarnings(run(models[1, j], models[2, j]))),
                    error = function(error) NaN)
  cat(format(found, digits = 12), "\n")
}

# Fits glmmTMB for joint_models.py. Arguments: a CSV file, repeats, the family, and the
# formulas of the mean, the zeros and the dispersion. Prints the warm seconds, the
# log-likelihood, and the coefficients of the mean.
suppressMessages(library(glmmTMB))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
formulas <- lapply(arguments[4:6], as.formula)

fit <- function() {
  model <- suppressWarnings(glmmTMB(formulas[[1]], data, get(arguments[3])(),
                                    ziformula = formulas[[2]], dispformula = formulas[[3]]))
  sqrt(diag(model$sdr$cov.fixed))
  model
}
model <- fit()
times <- vapply(seq_len(as.integer(arguments[2])),
                function(i) system.time(fit(), gcFirst = FALSE)[["elapsed"]], 0)
cat(median(times), format(c(-model$fit$objective, fixef(model)$cond), digits = 12), "\n")

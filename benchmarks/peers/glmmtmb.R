# Times glmmTMB for glmmtmb.py. Arguments: a CSV file, repeats, the family, REML (TRUE or
# FALSE), and pairs of formulas.
suppressMessages(library(glmmTMB))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
formulas <- matrix(arguments[-(1:4)], nrow = 2)

fit <- function(pair) {
  model <- suppressWarnings(glmmTMB(as.formula(pair[1]), data, get(arguments[3])(),
                                    ziformula = as.formula(pair[2]), REML = as.logical(arguments[4])))
  sqrt(diag(model$sdr$cov.fixed))
  -model$fit$objective
}
invisible(fit(formulas[, 1]))
for (column in seq_len(ncol(formulas))) {
  times <- numeric(as.integer(arguments[2]))
  for (i in seq_along(times)) {
    times[i] <- system.time(llf <- fit(formulas[, column]), gcFirst = FALSE)[["elapsed"]]
  }
  cat(median(times), format(llf, digits = 12), "\n")
}

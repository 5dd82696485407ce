# Prints lmer's log-likelihood of logit(y), on the non-zero rows, by ML and by REML.
# Arguments: a CSV file with the columns case and y, and right-hand sides.
suppressMessages(library(lme4))
arguments <- commandArgs(trailingOnly = TRUE)
data <- subset(read.csv(arguments[1]), y > 0)

best <- function(terms, rows, reml) {
  max(sapply(c("bobyqa", "nloptwrap", "Nelder_Mead"), function(optimizer) {
    control <- lmerControl(optimizer, calc.derivs = FALSE, check.nobs.vs.nRE = "ignore")
    formula <- as.formula(paste("qlogis(y) ~", terms))
    logLik(suppressMessages(lmer(formula, rows, REML = reml, control = control)))
  }))
}
for (rows in split(data, data$case)) {
  for (terms in arguments[-1]) {
    cat(format(c(best(terms, rows, FALSE), best(terms, rows, TRUE)), digits = 12), "\n")
  }
}

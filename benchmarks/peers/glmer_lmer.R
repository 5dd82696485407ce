# The tests of a user who fits glmer to presence and lmer to log abundance.
# Arguments: a CSV file, the fixed terms, and the tested term. Taxa are named taxon*.
# Prints each taxon's two Wald p-values; lmer's uses Satterthwaite's degrees of freedom.
# A term of several columns gets Bonferroni's bound.
suppressMessages({library(lme4); library(lmerTest)})
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
formula <- as.formula(paste("y ~", arguments[2], "+ (1 | subject)"))

pvalue <- function(model) {
  tryCatch({
    model <- suppressMessages(suppressWarnings(model))
    # Where glmer warns, its numerical Hessian can give standard errors near 0.001.
    warned <- isGLMM(model) && length(model@optinfo$conv$lme4$code) > 0
    table <- coef(suppressWarnings(
      if (warned) summary(model, use.hessian = FALSE) else summary(model)
    ))
    tested <- grep(paste0("^", arguments[3], "[a-z]?$"), rownames(table))
    if (length(tested)) min(1, length(tested) * min(table[tested, ncol(table)])) else NaN
  }, error = function(error) NaN)
}
for (taxon in grep("^taxon", names(data), value = TRUE)) {
  share <- data[[taxon]]
  presence <- pvalue(glmer(formula, transform(data, y = share > 0), binomial))
  abundance <- pvalue(lmer(formula, transform(data, y = log2(share))[share > 0, ]))
  cat(presence, abundance, "\n")
}

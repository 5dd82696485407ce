# Times glmer on presence and lmer on logit abundance, for many_taxa.py.
# Arguments: a CSV file, and right-hand sides. Taxa are named taxon*. Prints the seconds.
suppressMessages(library(lme4))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
formulas <- lapply(paste("y ~", arguments[-1]), as.formula)

fit <- function(taxon) {
  share <- data[[taxon]]
  present <- transform(data, y = share > 0)
  logits <- transform(data, y = qlogis(share))[share > 0 & share < 1, ]
  for (formula in formulas) {
    try(glmer(formula, present, binomial), silent = TRUE)
    try(lmer(formula, logits, REML = FALSE), silent = TRUE)
  }
}
quietly <- function(taxa) suppressMessages(suppressWarnings(for (taxon in taxa) fit(taxon)))
taxa <- grep("^taxon", names(data), value = TRUE)
quietly(taxa[1])
cat(system.time(quietly(taxa))[["elapsed"]])

# LinDA's p-values, with its defaults and a random intercept.
# Arguments: a CSV file, the fixed terms, and the tested term. Taxa are named taxon*, and
# hold shares of the column `depth`. A term of several columns gets Bonferroni's bound.
suppressMessages({library(MicrobiomeStat); library(splines)})
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1], stringsAsFactors = TRUE)
is_taxon <- grepl("^taxon", names(data))
counts <- round(data[is_taxon] * data$depth)
counts$rest <- data$depth - rowSums(counts)
formula <- paste("~", arguments[2], "+ (1 | subject)")
invisible(capture.output(found <- suppressMessages(suppressWarnings(
  linda(t(counts), data[!is_taxon], formula, feature.dat.type = "count")$output
))))
fixed <- lme4::nobars(as.formula(formula))
columns <- model.matrix(fixed, data)
wanted <- match(labels(terms(reformulate(arguments[3]))), labels(terms(fixed)))
tested <- colnames(columns)[attr(columns, "assign") %in% wanted]
for (taxon in names(data)[is_taxon]) {
  pvalues <- sapply(found[tested], function(table) table[taxon, "pvalue"])
  cat(min(1, length(tested) * min(pvalues)), "\n")
}

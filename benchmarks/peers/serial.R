# Print the seconds that glmmTMB takes for the serial model of each file.
suppressMessages(library(glmmTMB))
for (file in commandArgs(trailingOnly = TRUE)) {
  d <- read.csv(file)
  family <- d$family[1]
  if (family != "negbin") d <- d[d$y > 0, ]
  if (family == "logitnormal") d$y <- qlogis(d$y)
  d$times <- numFactor(d$time)
  law <- switch(family, beta = beta_family(), logitnormal = gaussian(), negbin = nbinom2())
  formula <- y ~ arm * time + offset(offset) + (1 | subject) + ou(0 + times | subject)
  seconds <- system.time(suppressWarnings(glmmTMB(formula, d, family = law)))
  cat(seconds[["elapsed"]], "\n")
}

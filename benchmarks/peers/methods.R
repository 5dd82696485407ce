# Times R's calls for methods.py. Arguments: the samples' CSV file, the counts', and calls,
# which may use the rows `d`, the `counts`, and the fits `m` and `m0`. Prints their seconds.
suppressMessages({library(glmmTMB); library(emmeans); library(MuMIn); library(MicrobiomeStat)})
options(na.action = "na.fail", warn = -1)
arguments <- commandArgs(trailingOnly = TRUE)
d <- read.csv(arguments[1], stringsAsFactors = TRUE)
counts <- t(read.csv(arguments[2], row.names = 1))
m <- glmmTMB(y ~ arm * time + site + (1 | subject), d, beta_family(),
             ziformula = ~ arm * time + site + (1 | subject))
m0 <- update(m, . ~ . - site, ziformula = ~ arm * time + (1 | subject))
for (call in arguments[-(1:2)]) {
  once <- function() {
    began <- Sys.time()
    capture.output(suppressMessages(eval(str2lang(call))))
    as.numeric(Sys.time() - began, units = "secs")
  }
  seconds <- tryCatch(once(), error = function(error) NaN)
  cat(if (isTRUE(seconds < 2)) once() else seconds, "\n")
}

# Times MuMIn's dredge for selection.py. Arguments: a CSV file, a formula, a ziformula, a family.
suppressMessages({library(glmmTMB); library(MuMIn)})
options(na.action = "na.fail", warn = -1)
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[1])
model <- eval(bquote(glmmTMB(.(as.formula(arguments[2])), rows, .(as.name(arguments[4])),
                             ziformula = .(as.formula(arguments[3])))))
seconds <- system.time(subsets <- suppressMessages(dredge(model)))[["elapsed"]]
cat(seconds, nrow(subsets))

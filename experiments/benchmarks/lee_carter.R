# Poisson Lee-Carter by gnm, the engine of StMoMo. Arguments: the tidy CSV file, and how many bootstrap
# replicates to time. `eliminate` is gnm's fastest form of this model, over twice as fast as the plain one.
suppressMessages(library(gnm))
arguments <- commandArgs(TRUE)
cells <- transform(read.csv(arguments[1]), x = factor(age), t = factor(year))
lee_carter <- function(cells, ...) {
  gnm(deaths ~ -1 + offset(log(exposure)) + Mult(x, t), eliminate = x, family = poisson, data = cells,
      verbose = FALSE, ...)
}
set.seed(1)
fit_time <- system.time(fit <- lee_carter(cells))[["elapsed"]]
replicates <- as.integer(arguments[2])
# Refits start from the fitted parameters, which makes them faster than a first fit.
bootstrap_time <- system.time(for (i in seq_len(replicates)) {
  lee_carter(transform(cells, deaths = rpois(nrow(cells), fitted(fit))), start = fit$coefficients)
}, gcFirst = FALSE)[["elapsed"]]
cat(sprintf('{"fit": %g, "replicate": %g, "deviance": %.12g}', fit_time, bootstrap_time / max(replicates, 1),
            deviance(fit)))

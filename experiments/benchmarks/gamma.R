# The parametric bootstrap of a gamma fit by fitdistrplus. Argument: a file with one claim on each line.
suppressMessages(library(fitdistrplus))
fit <- fitdist(scan(commandArgs(TRUE)[1], quiet = TRUE), "gamma")
set.seed(1)
elapsed <- system.time(draws <- suppressWarnings(bootdist(fit, niter = 200)))[["elapsed"]]
cat(sprintf('{"replicate": %g, "sd": %g}', elapsed / 200, sd(draws$estim$shape)))

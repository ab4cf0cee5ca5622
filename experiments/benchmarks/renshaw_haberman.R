# Renshaw-Haberman by gnm, from Lee-Carter's estimates as StMoMo advises. Argument: the tidy CSV file.
suppressMessages(library(gnm))
cells <- transform(read.csv(commandArgs(TRUE)[1]), x = factor(age), t = factor(year), c = factor(year - age))
set.seed(1)
time <- system.time({
  first <- gnm(deaths ~ -1 + offset(log(exposure)) + Mult(x, t), eliminate = x, family = poisson, data = cells,
               verbose = FALSE)
  fit <- gnm(deaths ~ -1 + offset(log(exposure)) + Mult(x, t) + c, eliminate = x, family = poisson, data = cells,
             start = c(first$coefficients, rep(0, nlevels(cells$c) - 1)), verbose = FALSE)
})[["elapsed"]]
cat(sprintf('{"fit": %g, "deviance": %.12g}', time, deviance(fit)))

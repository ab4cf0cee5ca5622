# The collective reserving model's payments by glm. Argument: a CSV file with the columns portfolio, paid and one
# for each lagged count. Only the calls to glm are timed.
portfolios <- split(read.csv(commandArgs(TRUE)[1]), ~portfolio)
designs <- lapply(portfolios, function(cells) list(y = cells$paid, x = as.matrix(cells[, -(1:2)])))
elapsed <- system.time(fits <- lapply(designs, function(d) {
  glm(d$y ~ d$x - 1, family = quasipoisson("identity"), control = list(epsilon = 1e-10))
}))[["elapsed"]]
cat(sprintf('{"fit": %g, "psi": [%s]}', elapsed / length(fits), paste(sprintf("%.12g", coef(fits[[1]])), collapse = ",")))

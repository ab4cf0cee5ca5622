# Times glm on the policies in a CSV file, and prints its time and coefficients as JSON.
arguments <- commandArgs(TRUE)
policies <- read.csv(arguments[1], stringsAsFactors = TRUE)
formula <- as.formula(paste("claims ~", arguments[2], "+ offset(log(exposure))"))
seconds <- system.time(fit <- summary(glm(formula, poisson, policies)))[["elapsed"]]
cat(jsonlite::toJSON(list(seconds = seconds, coefficients = unname(coef(fit)[, 1])),
                     digits = NA, auto_unbox = TRUE))

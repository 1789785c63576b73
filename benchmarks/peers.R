# One spatialreg fit, timed from the data frame and the neighbours to the result.
# Arguments: task, data file, links file, formula, and a file for the draws. Prints the seconds.
suppressMessages({library(spdep); library(spatialreg)})
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[2])
links <- read.csv(arguments[3])
formula <- as.formula(arguments[4])
neighbours <- split(as.integer(links$neighbor), factor(links$focal, levels = seq_len(nrow(data))))
neighbours <- lapply(unname(neighbours), function(ids) if (length(ids)) sort(ids) else 0L)
neighbours <- structure(neighbours, class = "nb", region.id = as.character(seq_len(nrow(data))))
weights <- nb2listw(neighbours, zero.policy = TRUE)
invisible(spatialreg::set.ZeroPolicyOption(TRUE))
control <- list(ndraw = 4500L, nomit = 500L)
set.seed(1)

fit <- switch(arguments[1],
  spBreg_lag = function() spBreg_lag(formula, data, weights, zero.policy = TRUE, control = control),
  spBreg_sac = function() spBreg_sac(formula, data, weights, zero.policy = TRUE, control = control),
  # The quicker of its dense and sparse methods at each size.
  lagsarlm = function() lagsarlm(formula, data, weights, zero.policy = TRUE,
                                 method = if (nrow(data) < 1000) "eigen" else "Matrix")
)
repeats <- if (arguments[1] == "lagsarlm") 5 else 1
seconds <- numeric(repeats)
for (k in seq_len(repeats)) seconds[k] <- system.time(result <- fit())[["elapsed"]]
if (arguments[1] != "lagsarlm") write.csv(as.matrix(result), arguments[5], row.names = FALSE)
cat(seconds[1], median(seconds), "\n")

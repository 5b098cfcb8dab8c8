# Print the mean seconds of glmmTMB's zero-inflated Poisson fit with ar1(), for the series in a CSV's rows.
suppressMessages(library(glmmTMB))
counts <- as.matrix(read.csv(commandArgs(TRUE)[1], header = FALSE))
fit <- function(y) {
  data <- data.frame(y = y, time = factor(seq_along(y)), group = factor(1))
  suppressWarnings(glmmTMB(y ~ 1 + ar1(time + 0 | group), ziformula = ~1, family = poisson, data = data))
}
invisible(fit(counts[1, ]))
elapsed <- system.time(for (i in seq_len(nrow(counts))) try(fit(counts[i, ]), silent = TRUE))[["elapsed"]]
cat(elapsed / nrow(counts), as.character(packageVersion("glmmTMB")), "\n")

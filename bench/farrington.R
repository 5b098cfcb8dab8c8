# Run the improved Farrington method on the last weeks of the series in a CSV's columns.
# Arguments: that file, the number of weeks, and a file for the alarms. Prints the seconds and the version.
suppressMessages(library(surveillance))
arguments <- commandArgs(TRUE)
counts <- as.matrix(read.csv(arguments[1], header = FALSE))
n <- nrow(counts)
first <- n - as.integer(arguments[2]) + 1
control <- list(
  range = first:n, b = min(5, (first - 5) %/% 52), w = 3, noPeriods = 10, pastWeeksNotIncluded = 26,
  weightsThreshold = 2.58, pThresholdTrend = 1, thresholdMethod = "nbPlugin", alpha = 0.01, limit54 = c(0, 4),
  glmWarnings = FALSE
)
weeks <- sts(counts, frequency = 52)
elapsed <- system.time(result <- suppressWarnings(farringtonFlexible(weeks, control)))
write.table(alarms(result) * 1, arguments[3], sep = ",", row.names = FALSE, col.names = FALSE)
cat(elapsed[["user.self"]] + elapsed[["sys.self"]], as.character(packageVersion("surveillance")), "\n")

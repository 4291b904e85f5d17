# Prints gam's beta, and the median CPU seconds of gam and of bam.
suppressMessages(library(mgcv))
data <- read.csv(commandArgs(trailingOnly = TRUE)[1], stringsAsFactors = TRUE)
model <- death ~ pm10 + dow + s(time, k = 100, bs = "cr") + s(temp, bs = "cr")
exact <- function() gam(model, quasipoisson, data, method = "REML")
quick <- function() bam(model, quasipoisson, data, discrete = TRUE)
seconds <- function(fit, times) median(replicate(times, system.time(fit())[["user.self"]]))
cat(format(coef(exact())[["pm10"]], digits = 12), seconds(exact, 3), seconds(quick, 7), "\n")

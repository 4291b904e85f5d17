# Prints beta and the median CPU seconds from data frame to WEAVE standard error.
suppressMessages({ library(splines); library(sandwich) })
data <- read.csv(commandArgs(trailingOnly = TRUE)[1])
fit <- function() {
  model <- glm(death ~ ns(time, 98) + ns(temp, 6) + dow + pm10, quasipoisson, data)
  c(coef(model)[["pm10"]], sqrt(weave(model)["pm10", "pm10"]))
}
cat(format(fit()[1], digits = 12), median(replicate(7, system.time(fit())[["user.self"]])), "\n")

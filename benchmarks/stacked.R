# One peer's fit for stacked.py. Prints the CPU seconds, the peak megabytes and the effect.
arguments <- commandArgs(trailingOnly = TRUE)
peer <- arguments[1]
columns <- arguments[-(1:2)]
rows <- file.size(arguments[2]) / 8 / length(columns)
file <- file(arguments[2], "rb")
data <- as.data.frame(sapply(columns, function(name) readBin(file, "double", rows), simplify = FALSE))
terms <- paste(head(columns, -3), collapse = " + ")
suppressMessages(library(if (peer == "clogit") "survival" else peer, character.only = TRUE))
if (peer == "gnm") {
  data <- data[ave(data$y, data$stratum, FUN = sum) > 0, ]
  data$stratum <- factor(data$stratum)
}
invisible(gc())
seconds <- system.time({
  fit <- switch(peer,
    gnm = gnm(as.formula(paste("y ~", terms)), eliminate = stratum, family = quasipoisson, data = data),
    fixest = fepois(as.formula(paste("y ~", terms, "| stratum")), data, cluster = ~month, nthreads = 1, notes = FALSE),
    clogit = clogit(as.formula(paste("y ~", terms, "+ strata(stratum)")), data = data, method = "breslow")
  )
  covariance <- vcov(fit)
})
peak <- as.numeric(gsub("\\D", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE))) / 1024
cat(sum(seconds[1:2]), peak, format(sum(coef(fit)[c("x0", "x1", "x2")]), digits = 12), "\n")

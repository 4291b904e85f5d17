# gnm's and clogit's fits of data/simulated_area_days.csv.
# From the project's root: Rscript tests/reference/freeze_stacked.R
suppressMessages({
  library(gnm)
  library(jsonlite)
  library(splines)
  library(survival)
})
data <- read.csv("data/simulated_area_days.csv")
data$date <- as.Date(data$date)
data$rare <- pmax(data$admissions - 12, 0) # which leaves many strata empty
data$stratum <- factor(paste(data$area, format(data$date, "%Y %m %u")))
data$before <- ave(data$pm10, data$area, FUN = function(x) c(NA, head(x, -1)))
weather <- ns(data$temperature, 3)
data[paste0("t", 1:3)] <- weather
own <- c("pm10", "before")

described <- function(fit, rows, dispersion) {
  list(
    estimate = coef(fit)[own], se = sqrt(diag(vcov(fit))[own]), dispersion = dispersion, nobs = rows
  )
}
by_gnm <- function(rows) {
  fit <- gnm(
    rare ~ t1 + t2 + t3 + pm10 + before,
    eliminate = factor(stratum), family = quasipoisson, data = rows, tolerance = 1e-10
  )
  described(fit, nrow(rows), summary(fit)$dispersion)
}
complete <- data[!is.na(data$before), ]
eventful <- complete[ave(complete$rare, complete$stratum, FUN = sum) > 0, ]

# One matched set for each event.
events <- eventful[rep(seq_len(nrow(eventful)), eventful$rare), c("stratum", "date")]
sets <- merge(data.frame(set = seq_len(nrow(events)), stratum = events$stratum, day = events$date), eventful)
matched <- clogit(date == day ~ t1 + t2 + t3 + pm10 + before + strata(set), data = sets)

write_json(
  list(
    gnm = by_gnm(eventful), with_empty_strata = suppressWarnings(by_gnm(complete)),
    clogit = described(matched, nrow(sets), 1)
  ),
  "tests/reference/stacked.json",
  digits = 12, auto_unbox = TRUE, pretty = TRUE
)

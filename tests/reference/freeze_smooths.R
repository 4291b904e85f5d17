# mgcv's and MASS's fits to the simulated series in data/. From the project's root:
#   Rscript tests/reference/freeze_smooths.R
suppressMessages({ library(mgcv); library(MASS); library(splines); library(jsonlite) })
data <- read.csv("data/simulated_asthma.csv")[1:1100, ]
data$time <- seq_len(nrow(data))
data$doy <- as.numeric(format(as.Date(data$date), "%j"))
data$stratum <- factor(format(as.Date(data$date), "%Y %m %u"))
data$pm10[c(1:20, 500:520)] <- NA  # so that the rows fitted are not the table's
set.seed(1)
risk <- with(data, 0.003 * true_pm10 + 0.2 * cos(time / 58) + 0.1 * sin(time / 19) + (temperature / 25 - 0.5)^2)
data$y <- rnbinom(nrow(data), mu = 20 * exp(risk), size = 30)
data$summer <- ifelse(data$doy > 120 & data$doy < 270, data$y, NA)

cr <- 'y ~ s(time, k=40, bs="cr") + s(temperature, bs="cr")'
cases <- list(
  list(cr, "quasi-poisson", "reml"), list(cr, "quasi-poisson", "gcv"),
  list(cr, "poisson", "reml"), list(cr, "poisson", "gcv"), list(cr, "negative-binomial", "reml"),
  list("y ~ s(time, k=25) + s(temperature) + s(stagnation, k=5)", "quasi-poisson", "reml"),
  list('y ~ s(doy, bs="cc") + s(time, k=45, bs="ps")', "quasi-poisson", "reml"),
  list('y ~ s(doy, bs="cc", k=25, sp=900) + s(time, k=30, bs="ps", sp=2) + s(temperature, bs="cr", sp=50)', "poisson", "gcv"),
  list('y ~ s(time, k=22, bs="cr", fx=TRUE) + s(temperature, k=5, fx=T)', "quasi-poisson", "gcv"),
  list('y ~ s(time, k=40, bs="cs") + s(temperature, bs="cs")', "quasi-poisson", "reml"),
  list('summer ~ s(time, k=40, bs="ps")', "quasi-poisson", "reml"),
  list('y ~ s(temperature, bs="cr") + stratum', "quasi-poisson", "reml"),
  list('y ~ s(temperature, bs="cr") + stratum', "negative-binomial", "reml"),
  list("y ~ temperature + stratum", "negative-binomial", "reml")
)
one <- function(case) {
  family <- switch(case[[2]], "quasi-poisson" = quasipoisson(), poisson = poisson(), nb())
  fit <- gam(
    as.formula(paste(case[[1]], "+ pm10")), family, data, method = if (case[[3]] == "reml") "REML" else "GCV.Cp",
    control = gam.control(epsilon = 1e-10, newton = list(conv.tol = 1e-9))
  )
  curve <- NULL
  if (case[[1]] == cr) {
    ends <- data.frame(time = 1, pm10 = 0, temperature = range(fit$model$temperature))
    curve <- lapply(predict(fit, ends, type = "terms", se.fit = TRUE), function(x) unname(x[, "s(temperature)"]))
  }
  list(
    formula = case[[1]], family = case[[2]], smoothing = case[[3]], beta = coef(fit)[["pm10"]],
    se = sqrt(vcov(fit)["pm10", "pm10"]), scale = fit$scale, edf = I(as.numeric(summary(fit)$edf)),
    theta = if (case[[2]] == "negative-binomial") fit$family$getTheta(TRUE) else NA, temperature = curve,
    beyond = if (!grepl("stratum|doy", case[[1]])) unname(predict(fit, data.frame(time = 1110, pm10 = 30, temperature = 40, stagnation = 5)))
  )
}
plain <- glm.nb(y ~ ns(time, 20) + temperature + pm10, data[!is.na(data$pm10), ], control = glm.control(1e-12, 100))
write_json(
  list(
    mgcv = format(packageVersion("mgcv")), y = data$y, cases = lapply(cases, one),
    glm_nb = list(
      beta = coef(plain)[["pm10"]], se = sqrt(vcov(plain)["pm10", "pm10"]), theta = plain$theta, aic = AIC(plain),
      deviance = deviance(plain), pearson = sum(residuals(plain, "pearson")^2)
    )
  ),
  "tests/reference/smooths.json", digits = 12, auto_unbox = TRUE, null = "null", na = "null"
)

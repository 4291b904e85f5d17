# metafor's multivariate pooling and meta-regression of simulated first-stage results.
# From the project's root: Rscript tests/reference/freeze_pooling.R
suppressMessages({
  library(jsonlite)
  library(metafor)
})
set.seed(1)
cities <- 20
k <- 3
latitude <- round(runif(cities, 25, 55), 1)
between <- matrix(c(0.09, 0.03, -0.02, 0.03, 0.06, 0.01, -0.02, 0.01, 0.12), k)
covariances <- lapply(1:cities, function(i) {
  round(crossprod(matrix(rnorm(6 * k), 6)) * runif(1, 0.002, 0.01), 5)
})
coefficients <- t(sapply(1:cities, function(i) {
  noise <- crossprod(chol(between + covariances[[i]]), rnorm(k))
  round(c(0.2, -0.1, 0.5) + c(0.02, 0, -0.01) * (latitude[i] - 40) + noise, 4)
}))
long <- data.frame(
  y = c(t(coefficients)), part = factor(rep(1:k, cities)), city = rep(1:cities, each = k),
  latitude = rep(latitude, each = k)
)

several <- function(mods) {
  fit <- rma.mv(
    y, bldiag(covariances), mods = mods, random = ~ part | city, struct = "UN", data = long,
    control = list(rel.tol = 1e-10)
  )
  list(params = c(fit$beta), bse = fit$se, between = unname(fit$G), q = fit$QE, q_df = fit$k - fit$p)
}
one <- rma(
  coefficients[, 1], sapply(covariances, `[`, 1), mods = ~latitude, control = list(threshold = 1e-12)
)
at_40 <- predict(one, newmods = 40)

# The same cities within six groups, each of which has an effect of its own.
group <- c(1, 1, 1, 1, 1, 1, 2, 2, 2, 2, 3, 3, 3, 4, 4, 4, 5, 5, 5, 6)[sample(cities)]
nested <- round(coefficients + matrix(rnorm(6 * k, sd = 0.5), 6)[group, ], 4)
long$nested <- c(t(nested))
long$group <- rep(group, each = k)
in_groups <- function(method) {
  control <- list(rel.tol = 1e-10)
  fit <- rma.mv(
    nested, bldiag(covariances), mods = ~ 0 + part + part:latitude, data = long, method = method,
    random = list(~ part | city, ~ part | group), struct = c("UN", "UN"), control = control
  )
  first <- data.frame(y = nested[, 1], v = sapply(covariances, `[`, 1), latitude, group, city = 1:cities)
  with_mods <- function(mods) {
    rma.mv(y, v, mods = mods, random = ~ 1 | group / city, data = first, method = method, control = control)
  }
  one <- with_mods(~latitude)
  list(
    params = c(fit$beta), bse = fit$se, between = unname(fit$G), between_groups = unname(fit$H),
    llf = c(logLik(fit)), aic = AIC(fit),
    first = list(
      params = c(one$beta), bse = one$se, variances = one$sigma2, llf = c(logLik(one)), wald = one$QM,
      lr = if (method == "ML") anova(one, with_mods(~1))$LRT else NA,
      deviation = ranef(one)$group$intrcpt, deviation_se = ranef(one)$group$se
    )
  )
}

write_json(
  list(
    metafor = format(packageVersion("metafor")),
    latitude = latitude, coefficients = coefficients, covariances = covariances,
    plain = several(~ 0 + part), by_latitude = several(~ 0 + part + part:latitude),
    first_by_latitude = list(
      params = c(one$beta), bse = one$se, tau2 = one$tau2, i2 = one$I2 / 100, q = one$QE,
      moderation = one$QM, at_40 = c(at_40$pred, at_40$se), prediction = c(at_40$pi.lb, at_40$pi.ub),
      shrunken = blup(one)$pred, shrunken_se = blup(one)$se
    ),
    group = group, nested = nested, reml = in_groups("REML"), ml = in_groups("ML")
  ),
  "tests/reference/pooling.json", digits = 12, auto_unbox = TRUE
)

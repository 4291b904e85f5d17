# REML with a nugget, on simulated monitors. Run in this folder: Rscript freeze_nugget.R
library(nlme)
set.seed(1)
monitors <- data.frame(x = round(runif(70, 0, 300), 1), y = round(runif(70, 0, 300), 1))
cov <- 0.1 * (0.7 * exp(-as.matrix(dist(monitors)) / 60) + 0.3 * diag(70))
monitors$pm10 <- round(exp(3 + drop(t(chol(cov)) %*% rnorm(70))), 2)
fit <- gls(log(pm10) ~ 1, monitors, corExp(c(50, 0.3), ~ x + y, nugget = TRUE), method = "REML",
           control = glsControl(tolerance = 1e-10, msTol = 1e-12))
found <- coef(fit$modelStruct$corStruct, unconstrained = FALSE)
column <- function(name) sprintf('"%s": [%s]', name, paste(monitors[[name]], collapse = ", "))
cat(sprintf('{"range": %.8g, "nugget": %.8g, "mean": %.8g, "variance": %.8g,\n"monitors": {\n%s\n}}\n',
            found[["range"]], found[["nugget"]], coef(fit), fit$sigma^2,
            paste(sapply(names(monitors), column), collapse = ",\n")), file = "nugget.json")

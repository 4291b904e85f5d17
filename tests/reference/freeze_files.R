# Small files of made-up values, as R writes them. Run in this folder: Rscript freeze_files.R
days <- data.frame(date = as.Date("2022-05-30") + 0:3, n = c(5L, NA, 7L, 2L), x = c(1.5, 2, NA, 4))

odd <- days
odd$local <- as.POSIXlt(c("2022-05-30 23:30", NA, "2022-06-01 00:10", "2022-06-02 12:00"))
odd$entered <- .POSIXct(1.6e9 + 0:3)
odd$zoned <- as.POSIXct("2022-05-30 23:30", tz = "Asia/Tokyo") + 86400 * 0:3
odd$big <- bit64::as.integer64(c("9007199254740993", NA, "-3", "0"))
odd$scaled <- scale(c(1, 2, 3, 6), center = 1, scale = 2)
odd$pair <- cbind(a = 1:4, b = 11:14)
odd$nested <- I(list(1, 1:2, "a", NULL))
odd$answer <- haven::labelled_spss(c(1, 2, 3, 98), c(low = 1, mid = 2, high = 3), na_range = c(97, 99))
odd$beds <- haven::labelled_spss(c(0, 12, -9, 30), c(none = 0, refused = -9), na_values = -9)
odd$ward <- factor(c("b", NA, "a", "b"), c("b", "a"))
odd$open <- c(TRUE, NA, FALSE, TRUE)
odd$text <- c("K\u00f6ln", NA, "NA", "x")
odd$time <- hms::hms(c(0, 3600, 86400, NA))
saveRDS(odd, "odd-columns.rds")
saveRDS(days, "as-text.rds", ascii = TRUE, compress = FALSE)
stays <- data.frame(admission_date = .POSIXct(1.6e9 + 0:3), discharge_date = days$date)
saveRDS(stays, "no-zone.rds")

cities <- list(north = days, south = transform(days, n = n + 10L))
codes <- data.frame(city = names(cities), code = 1:2)
save(codes, cities, file = "cities.rda")

fit <- glm(n ~ 1, poisson, days)
bytes <- as.raw(1:5)
later <- (function(a) function() a)(1 + 1)
package <- as.environment("package:stats")
suppressWarnings(save(fit, bytes, later, package, days, file = "workspace.rda"))

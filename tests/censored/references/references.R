# Writes trial.csv, a simulated trial, and R's estimates from it. Run in this folder:
#   Rscript references.R
library(survival)
library(quantreg)

set.seed(2026)
n <- 800
trial <- data.frame(age = round(rnorm(n), 3), marker = round(rnorm(n), 3),
                    male = rbinom(n, 1, 0.5), treat = rbinom(n, 1, 0.5))
time <- with(trial, 400 * exp(0.4 * treat - 0.4 * age + 0.2 * marker - 0.2 * male) *
                    rweibull(n, 1.4))
end <- pmin(rexp(n, 1 / 1500), runif(n, 700, 1400))
trial$days <- ceiling(pmin(time, end))
trial$died <- as.integer(time <= end)
write.csv(trial, "trial.csv", row.names = FALSE)

tau <- c(0.15, 0.25, 0.4, 0.5, 0.6, 0.7)
mean_row <- c(1, colMeans(trial[c("age", "marker", "male")]))
by_arm <- lapply(0:1, function(arm) {
  rows <- trial[trial$treat == arm, ]
  curve <- survfit(Surv(days, died) ~ 1, rows)
  at_times <- summary(curve, times = c(100, 200, 300, 450, 600, 750))
  restricted <- summary(curve, rmean = 700)$table
  portnoy <- crq(Surv(log(days), died) ~ age + marker + male, data = rows, method = "Portnoy")
  data.frame(arm, tau, kaplan_meier = quantile(curve, tau)$quantile,
             crq = drop(mean_row %*% coef(portnoy, tau)),
             time = at_times$time, survival = at_times$surv, greenwood = at_times$std.err,
             mean_to_700 = restricted[["rmean"]], mean_error = restricted[["se(rmean)"]])
})
versions <- sprintf("# %s, survival %s, quantreg %s", R.version.string,
                    packageVersion("survival"), packageVersion("quantreg"))
writeLines(c(versions, capture.output(write.csv(do.call(rbind, by_arm), row.names = FALSE))),
           "estimates.csv")

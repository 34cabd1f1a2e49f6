# The peers of benchmarks/process.py. It reads z, u, event and time, and prints p-values for z.
suppressMessages({ library(survival); library(quantreg) })
folder <- commandArgs(TRUE)[1]
read <- function(name) readBin(file.path(folder, name), "double", 1e7)
rows <- data.frame(z = read("z"), u = read("u"), event = read("event"), time = read("time"))
set.seed(1)

cox <- coxph(Surv(time, event) ~ z + u, rows)
cat(coef(summary(cox))["z", 5], cox.zph(cox)$table["z", "p"], "")

# crq has no test across levels, so this is the largest gap from the middle one, by its bootstrap.
taus <- c(0.05, 0.15, 0.3, 0.45, 0.6)
slopes <- function(rows) {
  fit <- crq(Surv(log(time), event) ~ z + u, data = rows, method = "Portnoy")
  coef(fit, taus)["z", ]
}
found <- slopes(rows)
draws <- t(replicate(100, slopes(rows[sample(nrow(rows), replace = TRUE), ])))
largest <- function(estimate, draws) {
  known <- is.finite(estimate) & colMeans(is.finite(draws)) > 0.9
  draws <- scale(na.omit(draws[, known, drop = FALSE]))
  mean(apply(abs(draws), 1, max) >= max(abs(estimate[known]) / attr(draws, "scaled:scale")))
}
cat(largest(found, draws), largest((found - found[3])[-3], (draws - draws[, 3])[, -3]))

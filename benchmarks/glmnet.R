# Both stages at tau = 0.5 with glmnet. Arguments: a folder from speed_peers.py, rows, features.
# Prints the seconds of the best of three runs, then the coefficients.
suppressMessages(library(glmnet))
args <- commandArgs(TRUE)
n <- as.integer(args[2]); p <- as.integer(args[3])
read <- function(name, count) readBin(file.path(args[1], name), "double", count)
x <- matrix(read("x", n * p), n, p, byrow = TRUE)
time <- read("time", n); w <- read("weight", n)

two_stages <- function() {
  scale <- apply(x, 2, sd)
  used <- w > 0
  z <- x[used, ]; y <- log(time[used]); v <- w[used]
  fit <- function(...) glmnet(z, y, weights = v, standardize = FALSE, thresh = 1e-14, ...)
  pilot <- as.numeric(fit(lambda = 0)$beta)
  factor <- scale * abs(pilot * scale)^-2
  # glmnet divides the loss by the total weight, and rescales the factors to a mean of 1.
  as.numeric(fit(lambda = n^0.4 * mean(factor) / sum(v), penalty.factor = factor)$beta)
}
seconds <- Inf
for (run in 1:3) seconds <- min(seconds, system.time(coef <- two_stages())[["elapsed"]])
cat(format(c(seconds, coef), digits = 15), "\n")

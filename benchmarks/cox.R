# cv.glmnet's Cox model at lambda.min, for benchmarks/survset.py. It prints the new rows' log risks,
# Breslow's cumulative hazard at the given times, and the seconds that the fit took.
suppressMessages({ library(glmnet); library(survival) })
args <- commandArgs(TRUE)
read <- function(name) {
  path <- file.path(args[1], name)
  readBin(path, "double", file.size(path) / 8)
}
time <- read("time"); event <- read("event")
x <- matrix(read("x"), nrow = length(time), byrow = TRUE)
new <- matrix(read("new"), ncol = ncol(x), byrow = TRUE)
set.seed(0)
start <- Sys.time()
fit <- suppressWarnings(
  cv.glmnet(x, Surv(time, event), family = "cox", alpha = as.numeric(args[2]), nfolds = 5))
seconds <- as.numeric(Sys.time() - start, units = "secs")
log_risk <- function(rows) as.numeric(predict(fit, rows, s = "lambda.min"))
centre <- mean(log_risk(x)); risk <- exp(log_risk(x) - centre)
deaths <- time[event == 1]
jumps <- 1 / sapply(deaths, function(t) sum(risk[time >= t]))
cat(format(c(log_risk(new) - centre, sapply(read("times"), function(t) sum(jumps[deaths <= t])), seconds), digits = 15))

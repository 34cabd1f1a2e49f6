# glmnet's lasso Cox path on the arrays in a folder. Prints each point's slopes, then the seconds.
suppressMessages({ library(glmnet); library(survival) })
folder <- commandArgs(trailingOnly = TRUE)[1]
read <- function(name) {
  path <- file.path(folder, name)
  readBin(path, "double", file.size(path) / 8)
}
time <- read("time")
x <- matrix(read("x"), nrow = length(time), byrow = TRUE)
seconds <- system.time(
  fit <- glmnet(x, Surv(time, read("event")), family = "cox", lambda.min.ratio = 0.02)
)[["elapsed"]]
cat(as.matrix(fit$beta), seconds)

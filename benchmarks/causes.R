# Writes public cohorts with competing risks, and each fold's incidences by cause-specific Cox models.
suppressMessages({library(survival); library(riskRegression)})
folder <- commandArgs(TRUE)[1]
data(Melanoma, package = "riskRegression")
cohorts <- list(
  melanoma = with(Melanoma, data.frame(time, cause = status, age, sex, logthick, ulcer)),
  pbc = with(pbc, data.frame(time, cause = c(0, 2, 1)[status + 1], age, sex, edema, bili = log(bili), albumin)),
  rotterdam = with(rotterdam, data.frame(
    time = ifelse(recur == 1, rtime, dtime), cause = ifelse(recur == 1, 1, 2 * death),
    age, meno, size, grade, nodes = log1p(nodes), pgr = log1p(pgr), hormon, chemo)),
  flchain = with(flchain, data.frame(
    time = futime, cause = ifelse(death == 0, 0, ifelse(chapter == "Circulatory", 1, 2)),
    age, sex, kappa = log(kappa), lambda = log(lambda), mgus))
)
for (name in names(cohorts)) {
  rows <- subset(na.omit(cohorts[[name]]), time > 0)
  x <- data.frame(model.matrix(~., rows[-(1:2)])[, -1])
  rows <- cbind(rows[1:2], x)
  times <- seq(quantile(rows$time, 0.1), quantile(rows$time, 0.8), length.out = 10) + 0.5
  formula <- reformulate(names(x), "Hist(time, cause)")
  write.csv(rows, file.path(folder, paste0(name, ".csv")), row.names = FALSE)
  for (seed in 0:2) {
    set.seed(seed)
    fold <- sample(seq_len(nrow(rows)) %% 3)
    risk <- matrix(0, nrow(rows), 20, dimnames = list(NULL, paste(rep(1:2, each = 10), times)))
    for (k in 0:2) {
      fit <- suppressWarnings(CSC(formula, rows[fold != k, ]))
      predicted <- lapply(1:2, function(cause) {
        predict(fit, rows[fold == k, ], times = times, cause = cause, product.limit = FALSE)$absRisk
      })
      risk[fold == k, ] <- do.call(cbind, predicted)
    }
    write.csv(cbind(fold, risk), file.path(folder, paste0(name, seed, ".csv")), row.names = FALSE)
  }
}

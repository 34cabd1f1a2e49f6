# Prints the seconds that one log-logistic fit takes, with its summary: the best of ten rounds.
library(survival)
cohort <- read.csv(commandArgs(TRUE)[1])
fit <- function() summary(survreg(Surv(time, event) ~ ., cohort, dist = "loglogistic"))
rounds <- replicate(10, system.time(for (k in 1:10) fit())[["elapsed"]] / 10)
cat(min(rounds))

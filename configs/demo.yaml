# What `make demo` runs: a sparse fit at four levels, for transplant-free survival in the Mayo Clinic's pbc cohort.
output: runs/demo
data:
  path: examples/data/pbc.csv
  event: status
  event_values: [1, 2] # transplant or death
  formula: age + sex + log(bili) + albumin + edema + log(protime) + platelet
  horizon: 2555 # seven years, in days
model:
  censoring: aipcw
  target: time # at tau = 0.5, ratios of restricted mean survival times
  tau: [0.05, 0.25, 0.5, 0.75]
  lam: bic

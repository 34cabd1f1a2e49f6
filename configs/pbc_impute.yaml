# The same cohort with imputation, at three levels.
output: runs/pbc_impute
data:
  path: examples/data/pbc.csv
  id: id
  event: status
  event_values: [2]
  features: [age, albumin, alk.phos, ast, bili, chol, copper, platelet, protime]
model:
  censoring: impute
  tau: [0.2, 0.5, 0.8]
  stderr: bootstrap
  n_resamples: 100

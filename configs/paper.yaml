# The paper's estimator, for transplant-free survival in the Mayo Clinic's pbc cohort.
output: runs/paper
data:
  path: examples/data/pbc.csv
  event: status
  event_values: [1, 2] # transplant or death
  features: [age, sex, albumin, bili, edema, platelet, protime]
  horizon: auto # follow-up is shorter than most lives
model:
  lam: bic

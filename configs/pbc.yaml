# The Mayo Clinic trial in primary biliary cholangitis. Paths start from the working directory.
output: runs/pbc
data:
  path: examples/data/pbc.csv
  id: id
  time: time
  event: status
  event_values: [2] # death; 0 (alive) and 1 (transplant) are censored
  features: [age, albumin, alk.phos, ast, bili, chol, copper, platelet, protime]
model:
  censoring: aipcw
  target: time # ratios of restricted mean survival times
  horizon: 1825
  tau: 0.5
  lam: bic

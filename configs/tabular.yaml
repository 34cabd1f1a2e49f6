# The model of fit_network. It takes gaps, dates and categories as they are, and needs no tuning.
output: runs/tabular
data:
  path: examples/data/pbc.csv
  id: id
  event: status
  event_values: [1, 2] # transplant or death
model:
  class_path: TabularEnsemble
  init_args:
    tau: [0.1, 0.5, 0.9]

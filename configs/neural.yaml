# A network with survival curves. Point data at your own cohort.
output: runs/neural
data:
  path: examples/data/pbc.csv
  id: id
  event: status
  event_values: [2]
  missing: impute
model:
  class_path: NeuralAFT
  init_args:
    censoring: aipcw
    horizon: 2555 # seven years

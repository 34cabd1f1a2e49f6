# A large cohort on all of one machine's GPUs. No GPU has been measured.
output: runs/large
data:
  path: cohort.parquet # or a folder of Parquet files
model:
  censoring: aipcw
  tau: 0.2
trainer:
  accelerator: gpu
  devices: -1
  strategy: ddp

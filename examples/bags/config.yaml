seed_everything: 0
data:
  n: 600
model:
  width: 32
  tau: 0.5
optimizer:
  class_path: AdamW
  init_args:
    lr: 0.01
trainer:
  max_epochs: 4
  devices: 1
  logger: false
  callbacks:
    - class_path: ModelCheckpoint
      init_args: {dirpath: runs/bags, filename: last, enable_version_counter: false}
    - class_path: model.WriteYears
      init_args: {path: runs/bags/years.txt}

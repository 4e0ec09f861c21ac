# Each is given the run's folder as save_dir.
tensorboard:
  _target_: lightning.pytorch.loggers.TensorBoardLogger
  name: tensorboard
  default_hp_metric: false
csv:
  _target_: lightning.pytorch.loggers.CSVLogger
  name: csv

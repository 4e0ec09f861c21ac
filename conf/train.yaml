defaults:
  - _self_
  - network: summed
  - logger: default

name: my-estimator
seed: 0
steps: 64000
# So many of the last steps, at most a tenth, start again at a lower learning rate.
polish_steps: null
batch_pixels: 8192
learning_rate: 3.0e-3
gradient_clip: 5.0
# The share of the steps that use bfloat16, on hardware that has it.
bfloat16_share: 0.85
threads: 1
# A second core simulates while the first trains. By default it does wherever one is free.
simulate_ahead: null
# A checkpoint whose weights the network starts from. It may lack the parts for channels.
start_from: null

simulator:
  _target_: ctr_sbi.simulators.CTR
# ly-alpha (the default), mg-ii-k or ca-i-4227, in FAL-A, FAL-C (the default), FAL-F, FAL-P or FAL-X.
line: null
atmosphere: null
# A table of mu and Q/I in place of the atmosphere's. With B_H in gauss it is a line of your own.
curve: null
critical_field: null
# The grid of maps of +experiment=own_maps or model_grid.
manifest: null

# The slits to train and validate on. sigma is in percent, psf_fwhm and pixel_scale in
# arcsec, psf_pixels is the first over the second, and b_los_sigma is in gauss. The noise of
# B_LOS may vary along a slit by the factor b_los_spread.
domain:
  pixels: [1, 2000]
  sigma: [0.02, 0.2]
  mu: [0.0, 1.0]
  psf_fwhm: null
  pixel_scale: null
  psf_pixels: null
  b_los_sigma: null
  b_los_spread: null

# Arguments of lightning.Trainer.
trainer:
  accelerator: cpu
  devices: 1
  num_nodes: 1
  strategy: auto

# The closing report: full, quick or none.
report: full
# The checkpoint's path; by default it goes into the run's folder.
out: null
overwrite: false
# true continues the newest run with the same settings; a run's folder continues that one.
resume: false
save_every: 1000
# Steps between the measurements on held-out slits.
monitor_every: 2000

hydra:
  run:
    dir: outputs/${name}/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: outputs/${name}
    subdir: ${now:%Y-%m-%d_%H-%M-%S_%f}_${hydra.job.num}
  job:
    name: train
  help:
    app_name: ctr-sbi train

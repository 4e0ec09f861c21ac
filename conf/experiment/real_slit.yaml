# @package _global_
# Real slits in any shipped line, alone or up to 16 together. With line=NAME, that line only.
defaults:
  - override /network: joint

name: real-slit
steps: 26000
# These train only the head for regions, on Suns whose field varies more.
polish_steps: 2200
batch_pixels: 24576
save_every: 500
simulator:
  _target_: ctr_sbi.simulators.RealisticCTR
domain:
  pixels: [1, 512]
  sigma: [0.012, 0.25]
  psf_fwhm: [0.0, 80.0]
  pixel_scale: [0.3, 10.0]
  psf_pixels: [0.0, 8.0]
  b_los_sigma: [1.5, 100.0]
  b_los_spread: [1.0, 120.0]

# @package _global_
# Correlated slits seen through an instrument, with an uncertain amplitude and zero level.
defaults:
  - override /network: flow

name: clasp-psf
steps: 24000
batch_pixels: 12288
learning_rate: 6.0e-3
simulator:
  _target_: ctr_sbi.simulators.StructuredCTR
network:
  neighbours: true
  transforms: 3
domain:
  pixels: [32, 512]
  sigma: [0.025, 0.15]
  psf_fwhm: [0.0, 4.5]
  pixel_scale: [0.8, 1.6]

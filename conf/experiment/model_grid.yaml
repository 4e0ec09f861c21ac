# @package _global_
# Slits cut from your own maps: add manifest=PATH, and simulator.psf_fwhm=ARCSEC if it is not 3.
defaults:
  - override /network: flow

name: model-grid
steps: 3000
learning_rate: 4.0e-3
report: quick
simulator:
  _target_: ctr_sbi.injection.map_cuts.MapCuts
  manifest: ${manifest}
  psf_fwhm: 3.0
network:
  neighbours: true
domain:
  pixels: [64, 400]
  sigma: [0.03, 0.12]
  psf_fwhm: ["${simulator.psf_fwhm}", "${simulator.psf_fwhm}"]
  pixel_scale: [0.8, 1.6]

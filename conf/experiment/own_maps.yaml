# @package _global_
# real-slit, trained on for your own 3D Suns: add manifest=DIR/maps.csv and line=NAME.
defaults:
  - override /network: joint

name: own-maps
start_from: real-slit
steps: 1200
polish_steps: 200
batch_pixels: 16384
learning_rate: 1.0e-3
save_every: 500
monitor_every: 300
report: quick
simulator:
  _target_: ctr_sbi.injection.map_suns.MapSuns
  manifest: ${manifest}
  scatter: 0.35
  psf_fwhm: ${domain.psf_fwhm}
  pixel_scale: ${domain.pixel_scale}
domain:
  pixels: [16, 512]
  sigma: [0.02, 0.25]
  psf_fwhm: [0.0, 4.0]
  pixel_scale: [0.3, 2.0]
  psf_pixels: [0.0, 8.0]
  b_los_sigma: [1.5, 100.0]
  b_los_spread: [1.0, 120.0]

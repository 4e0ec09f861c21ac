# @package _global_
# The whole path in under a minute. Its network is too rough to use.
name: smoke
steps: 150
batch_pixels: 1024
save_every: 50
report: quick
domain:
  pixels: [1, 30]
  sigma: [0.04, 0.2]

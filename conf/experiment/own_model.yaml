# @package _global_
# A first, short training of a flow for simulator._target_=module.Class.
defaults:
  - override /network: flow

name: own-model
steps: 1500
batch_pixels: 4096
learning_rate: 4.0e-3
report: quick
domain:
  pixels: [10, 200]

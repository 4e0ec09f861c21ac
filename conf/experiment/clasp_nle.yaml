# @package _global_
# A neural likelihood of one pixel.
defaults:
  - override /network: mixture

name: clasp-nle
steps: 7000
learning_rate: 5.0e-3
domain:
  pixels: [1, 500]

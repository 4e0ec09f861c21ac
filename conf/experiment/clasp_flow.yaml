# @package _global_
# A flow on a summary of the slit: the route for any number of parameters.
defaults:
  - override /network: flow

name: clasp-flow
steps: 14000
learning_rate: 4.0e-3
domain:
  pixels: [1, 400]

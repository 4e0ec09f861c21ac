# @package _global_
# The posterior network for independent pixels.
name: clasp
steps: 59000
polish_steps: 3000
learning_rate: 4.0e-3
# High enough to catch only a rare spike.
gradient_clip: 100.0

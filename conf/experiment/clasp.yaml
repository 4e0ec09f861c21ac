# @package _global_
# The posterior network for independent pixels.
name: clasp
# High enough to catch only a rare spike.
gradient_clip: 100.0

"""Hydra configuration for training."""

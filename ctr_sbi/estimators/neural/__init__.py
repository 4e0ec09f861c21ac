"""Trained networks: their checkpoints, and the estimator that wraps them."""

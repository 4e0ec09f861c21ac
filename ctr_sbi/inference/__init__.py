"""What every method shares: priors, grids, the estimator interface and its checks."""

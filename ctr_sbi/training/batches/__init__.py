"""The simulated batches that each kind of network learns from."""

"""Pictures of slits, posteriors and the model."""

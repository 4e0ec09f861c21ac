"""The space of the parameters: ranges, priors, and integration on grids."""

"""The result of an inference: priors, densities, the summary, the fit check and the verdict."""

"""From a Slit to a Posterior: the interface of every method, the summary and the fit check."""

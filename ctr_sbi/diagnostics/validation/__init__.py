"""An estimator on Suns whose field is known, and which its own simulator did not make."""

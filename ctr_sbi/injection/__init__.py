"""Mock observations: simulated slits, each with its truth."""

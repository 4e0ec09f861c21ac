"""Training on freshly simulated slits, configured by Hydra and run by Lightning."""

"""Stokes spectra, and their reduction to the line-centre values of a slit."""

"""Radiative transfer: the centre-to-limb curve of a model atmosphere."""

"""Polarized radiative transfer: in a plane-parallel atmosphere, and in a periodic 3D box."""

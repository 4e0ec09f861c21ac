"""The method of the paper for grids of synthetic maps, such as 3D radiative transfer gives."""

"""Zarr stores of versions 2 and 3, with the conventions of xarray."""

"""Datasets: groups of named arrays with attributes, as NetCDF, HDF5, Zarr, ``.npz`` and xarray hold them."""

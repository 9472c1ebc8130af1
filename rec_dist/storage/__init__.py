"""Zarr stores, .rec files and prior files."""

"""Whole jobs: compress, decompress, train, evaluate."""

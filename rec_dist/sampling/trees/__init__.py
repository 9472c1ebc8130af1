"""Branch-and-bound samplers."""

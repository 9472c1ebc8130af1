"""Relative entropy coding: samplers, their codes and the common randomness."""

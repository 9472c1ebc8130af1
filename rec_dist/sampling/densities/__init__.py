"""Distributions, their density ratios and their divergences."""

"""Frames predicted by motion, whose residuals are pyramid planes."""

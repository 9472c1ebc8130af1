"""Distributed lossy compression by relative entropy coding."""

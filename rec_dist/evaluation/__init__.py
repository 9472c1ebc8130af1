"""Measures results, and compares them with other codecs'."""

"""Compiled code and threads."""

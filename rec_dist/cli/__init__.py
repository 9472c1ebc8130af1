"""The rec-dist command."""

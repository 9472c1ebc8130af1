"""Array files."""

"""One tile to codes and back."""

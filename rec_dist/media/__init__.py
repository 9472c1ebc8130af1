"""Files to arrays with metadata, and back."""

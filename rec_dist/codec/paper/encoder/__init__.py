"""The encoder's choices, which may improve without a change of format."""

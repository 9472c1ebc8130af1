"""What stored files depend on. A change here needs a new format number."""

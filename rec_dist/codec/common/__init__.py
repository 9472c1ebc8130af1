"""What several codecs share. Stored files depend on it, so it is only ever added to."""

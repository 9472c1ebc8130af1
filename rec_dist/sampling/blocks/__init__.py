"""The approximate searches that codecs use."""

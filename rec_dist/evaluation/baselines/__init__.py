"""Other codecs, behind one interface."""

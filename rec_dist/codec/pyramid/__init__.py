"""A wavelet pyramid whose details small networks predict."""

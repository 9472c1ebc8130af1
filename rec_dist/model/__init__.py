"""Networks, transforms and priors: pure functions on arrays."""

"""Samplers that search a Poisson process: rejection sampling, A* and GPRS."""

"""COMBINER and RECOMBINER, as published."""

"""Sobol points over the lines."""

"""Conditioning on a line: the integrand along it, the design points, and its direction."""

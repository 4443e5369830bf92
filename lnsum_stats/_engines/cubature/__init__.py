"""Deterministic rules over the lines."""

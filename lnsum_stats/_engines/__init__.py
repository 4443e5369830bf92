"""Engines: (model, thresholds, tolerance) -> values and their errors."""

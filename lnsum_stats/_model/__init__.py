"""Validated parameters, and what follows from them exactly: structure, support, moments and samples."""

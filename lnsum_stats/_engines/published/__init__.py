"""Dingec and Hormann's estimators, as published."""

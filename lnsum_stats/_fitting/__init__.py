"""The likelihood of observed sums, and its optimiser."""

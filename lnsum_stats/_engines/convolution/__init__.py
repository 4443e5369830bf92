"""Tables of log-densities, and their arithmetic."""

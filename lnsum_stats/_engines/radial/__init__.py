"""The same lines when the logarithms share a random scale, as multivariate t ones do."""

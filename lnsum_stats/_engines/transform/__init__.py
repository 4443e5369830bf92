"""The Laplace transform (Laub, Asmussen, Jensen and Rojas-Nandayapa 2016), and its inversion.

E exp(-theta S) is the integral of exp(-h(z)) / (2 pi)^(rank / 2), with h(z) = sum(c exp(factor z)) + z . z / 2
and c = theta sign exp(level). All of this folder needs Re c >= 0.
"""

"""The baselines' solvers, under the rules of `funmix_core.kernels`.

X (n, m) holds the abundance of every atom, with one row for each pixel.
"""

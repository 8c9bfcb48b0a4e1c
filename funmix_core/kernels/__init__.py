"""Pure functions on the array API: fixed shapes, no value read, no array library imported.

This package is internal. Spectra are rows and pixels run along the last axis of A, so that every
per-pixel operation works on long contiguous rows:

====  ========  ============
Y     (n, p)    pixels
D     (m, p)    library
B     (r, m)    weights
E     (r, p)    endmembers
A     (r, n)    abundances
====  ========  ============
"""

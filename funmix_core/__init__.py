"""Hyperspectral unmixing with a spectral library."""

"""Solvers: settings objects with `init` and `step` over explicit state, and one driver loop.

This package is internal; the settings classes are exported from `funmix_core`. Like the kernels,
solvers import no array library. They use a backend for its namespace and its loops alone.
"""

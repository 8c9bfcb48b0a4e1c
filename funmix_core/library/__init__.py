"""Thin out a spectral library, or build one from an image."""

from funmix_core.library._bundles import extract_bundles
from funmix_core.library._prune import prune
from funmix_core.library._sample import sample_pixels

__all__ = ["extract_bundles", "prune", "sample_pixels"]

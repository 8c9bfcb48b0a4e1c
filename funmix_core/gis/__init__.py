"""Points and polygons on an image: a library, field plots, a mask, and zonal statistics.

A vector file may be in any CRS, and is laid on the grid of an `io.Image`. Needs the ``io`` extra.
"""

from ..io._formats._vector import Features, read_features
from ._csv import write_csv
from ._grid import ground_width
from ._masks import read_mask
from ._samples import Plots, is_training_layer, sample_library, sample_plots
from ._series import match_alike
from ._zones import ZonalMeans, zonal_means

__all__ = [
    "Features",
    "Plots",
    "ZonalMeans",
    "ground_width",
    "is_training_layer",
    "match_alike",
    "read_features",
    "read_mask",
    "sample_library",
    "sample_plots",
    "write_csv",
    "zonal_means",
]

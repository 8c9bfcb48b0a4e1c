"""Points and polygons on an image: a library, field plots, a mask, and the means of zones.

Each function takes a vector file in any CRS, and the `io.Image` whose grid it is laid on. Needs
the ``io`` extra.
"""

from ..io._formats._vector import Features, read_features
from ._csv import write_csv
from ._masks import read_mask
from ._samples import Plots, is_training_layer, sample_library, sample_plots
from ._zones import ZonalMeans, zonal_means

__all__ = [
    "Features",
    "Plots",
    "ZonalMeans",
    "is_training_layer",
    "read_features",
    "read_mask",
    "sample_library",
    "sample_plots",
    "write_csv",
    "zonal_means",
]

"""An even sample of a scene's pixels."""

from typing import Any

import numpy as np

from funmix_backends._dynamo import outside_graph
from funmix_core._base import _checks
from funmix_core._base._typing import Array
from funmix_core._call._call import open_call
from funmix_core._call._options import Options


@outside_graph
def sample_pixels(
    image: Array, size: int, *, valid: Any = None, band_axis: int | str = -1
) -> np.ndarray:
    """Draw usable pixels that are spread evenly over a scene, which need not fit in memory.

    The sample depends on neither the scene's chunks nor any seed, and its first rows are a smaller
    such sample. Pixels that are all zero are left out.

    Parameters
    ----------
    image : (..., p) array_like
        Of any type that `fasun` takes.
    size : int
        The most pixels to draw.
    valid, band_axis
        As for `fasun`.

    Returns
    -------
    (k, p) numpy.ndarray
        With bands last, whatever the image's layout.
    """
    size = _checks.integer("size", size, 1)
    options = Options(valid=valid, band_axis=band_axis)
    with open_call(image, None, None, options, skip_zero=True, passes=1) as call:
        return call.sample(size)

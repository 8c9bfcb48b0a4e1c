"""Read an image from any supported file."""

import os
from dataclasses import replace
from pathlib import Path

from .._base._checks import choice
from ._files import MAX_IMAGE_BYTES, Request, check_size, naming
from ._formats import open_as
from ._lazy import load_if_small
from ._records import Image
from ._units import settle_units


def read_image(
    path: str | os.PathLike[str],
    *,
    variable: str | None = None,
    image_units: str | None = None,
    band_axis: int | None = None,
    pixel_order: str | None = None,
) -> Image:
    """Read an ENVI, GeoTIFF, MATLAB or NumPy image.

    Parameters
    ----------
    path : path-like
        The file; for ENVI, either the header or the data.
    variable : str, optional
        Which array of a ``.mat`` or ``.npz`` file is the image.
    image_units : {"nm", "um", "mm", "m", "angstrom", "cm-1"}, optional
        Unit of the file's wavelengths.
    band_axis : int, optional
        Which axis of a MATLAB or NumPy array holds the bands.
    pixel_order : {"rows", "columns"}, optional
        Whether a pixel list with a known height and width runs along rows or down columns.

    Returns
    -------
    Image
        Its ``data`` has shape (rows, cols, p), or (n, p) for a pixel list of unknown shape,
        and holds the values as stored. Past 128 MiB it stays in the file until sliced,
        except for ``.npz`` and MATLAB files older than v7.3.

    Raises
    ------
    OSError
        If a file is missing or cannot be read.
    ValueError
        If the file is no image, is damaged or is ambiguous.
    """
    choice("pixel_order", pixel_order, ("rows", "columns", None))
    with naming(path := Path(path)):
        image = open_as("image", path, Request(variable, band_axis, pixel_order))
        shape = image.data.shape
        check_size(shape, image.data.dtype.itemsize, MAX_IMAGE_BYTES, f"the shape {shape}")
        image = settle_units(image, "image", image_units)
        return replace(image, data=load_if_small(image.data))

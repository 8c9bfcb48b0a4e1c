"""Read an image from any supported file."""

import os
from dataclasses import replace
from pathlib import Path

from numpy.typing import ArrayLike

from ..._base._checks import choice
from .._arrays._lazy import load_if_small
from .._files import MAX_IMAGE_BYTES, Request, check_size, naming
from .._formats import open_as
from .._records import Image
from ._bands import given_wavelengths, settle_bands


def read_image(
    path: str | os.PathLike[str],
    *,
    variable: str | None = None,
    image_units: str | None = None,
    band_axis: int | None = None,
    pixel_order: str | None = None,
    image_wavelengths: ArrayLike | str | os.PathLike[str] | None = None,
    keep_clouds: bool = False,
) -> Image:
    """Read a sensor's product, or an ENVI, GDAL, HDF5, NetCDF, MATLAB or NumPy image.

    Parameters
    ----------
    path : path-like
        The file, or a product's folder; for ENVI, either the header or the data.
    variable : str, optional
        Which array, dataset or page of the file is the image; for Sentinel-2 the resolution,
        such as ``"10m"``.
    image_units : {"nm", "um", "mm", "m", "angstrom", "cm-1"}, optional
        Unit of the file's wavelengths.
    band_axis : int, optional
        Which axis of an array, or of the stacked pages of a TIFF, holds the bands.
    pixel_order : {"rows", "columns"}, optional
        Whether a pixel list with a known height and width runs along rows or down columns.
    image_wavelengths : array-like of shape (p,) or path-like, optional
        Band centres, or a text file or ENVI header that lists them, in place of the file's.
    keep_clouds : bool, default False
        Leave a product's own cloud mask unused. By default the pixels that it flags are NaN.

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
    request = Request(
        variable,
        band_axis,
        pixel_order,
        wavelengths=given_wavelengths(image_wavelengths, "image_wavelengths", None),
        units=image_units,
        keep_clouds=keep_clouds,
    )
    with naming(path := Path(path)):
        image = open_as("image", path, request)
        shape = image.data.shape
        check_size(shape, image.data.dtype.itemsize, MAX_IMAGE_BYTES, f"the shape {shape}")
        image = settle_bands(image, "image", shape[-1], request, path)
        return replace(image, data=load_if_small(image.data))

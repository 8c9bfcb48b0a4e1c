"""Read an image from any supported file."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from ..._base._checks import choice
from .._arrays._lazy import load_if_small
from .._files import MAX_IMAGE_BYTES, Request, check_size, naming
from .._formats import _hdf5, format_of, open_as
from .._formats._masks import with_own_layers
from .._metadata._level import with_level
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
        Those flagged as fill, saturated or defective are NaN in any case.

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
        If the file is no image, is damaged, is ambiguous or has several dates.

    Notes
    -----
    A list of pixels with ``h`` and ``w`` is taken to run along rows, and one with MATLAB's ``nRow``
    and ``nCol`` down columns, unless the other order gives a much smoother image. A cube has its
    bands last, unless the wavelengths fit another axis or only its last two axes are equal.

    An ENVI file of the wrong length or byte order is refused. Among datasets of single bands,
    ``rhos_*`` is preferred to ``rhot_*``. Sentinel-2 is read at 20 m, or else at the resolution
    that has most bands. PRISMA's corners are taken as pixel centres, unless they span exactly the
    scene's width. Flags that mark interpolated values are not applied.
    """
    request = _request(
        variable, image_units, band_axis, pixel_order, image_wavelengths, keep_clouds
    )
    with naming(path := Path(path)):
        image = _opened(path, request)
        return replace(image, data=load_if_small(image.data))


def read_series(path: str | os.PathLike[str], **options: Any) -> dict[str, Image]:
    """Read a NetCDF-4 or HDF5 file with a time axis as one image for each date.

    Parameters
    ----------
    path : path-like
        The file. Any other image is read as by `read_image`.
    **options
        The keywords of `read_image`.

    Returns
    -------
    dict of str to Image
        In the file's order, under labels such as ``"2021-05-30"``: with the time where dates
        repeat, with ``" (2)"`` after a time that repeats, and the stored values where these are no
        dates. Each image stays in the file until sliced. A file with no time axis gives one image,
        under ``""``.
    """
    request = _request(**options)
    with naming(path := Path(path)):
        dates = _hdf5.dates(path, request) if format_of(path) is _hdf5 else []
        series = {date: _opened(path, replace(request, step=k)) for k, date in enumerate(dates)}
    return series or {"": read_image(path, **options)}


def _request(
    variable: str | None = None,
    image_units: str | None = None,
    band_axis: int | None = None,
    pixel_order: str | None = None,
    image_wavelengths: Any = None,
    keep_clouds: bool = False,
) -> Request:
    return Request(
        variable,
        band_axis,
        choice("pixel_order", pixel_order, ("rows", "columns", None)),
        wavelengths=given_wavelengths(image_wavelengths, "image_wavelengths", None),
        units=image_units,
        keep_clouds=keep_clouds,
    )


def _opened(path: Path, request: Request) -> Image:
    image = open_as("image", path, request)
    shape, names = image.data.shape, image.band_names or ()
    check_size(shape, image.data.dtype.itemsize, MAX_IMAGE_BYTES, f"the shape {shape}")
    image = with_level(with_own_layers(image, request), " ".join((path.name, *names)))
    return settle_bands(image, "image", shape[-1], request, path)

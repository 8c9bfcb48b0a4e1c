"""Read an image from any supported file."""

import os
from dataclasses import replace
from pathlib import Path

from . import _envi
from ._arrays import image_from
from ._files import MAX_BANDS, MAX_IMAGE_BYTES, check_size, kind_of, naming
from ._lazy import LazyArray, load_if_small
from ._raster import read_tiff
from ._records import Image
from ._units import settle_units
from ._variables import Variables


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
    path = Path(path)
    if pixel_order not in (None, "rows", "columns"):
        raise ValueError(f"pixel_order must be 'rows' or 'columns', not {pixel_order!r}")
    with naming(path):
        header = path if path.suffix.lower() == ".hdr" else None
        path = _envi.data_of(header) if header else path
        kind = kind_of(path)
        if kind in ("matlab", "npy", "npz"):
            image = image_from(Variables(path, kind), variable, band_axis, pixel_order)
        elif (variable, band_axis, pixel_order) != (None, None, None):
            raise ValueError(
                "variable, band_axis and pixel_order are for MATLAB and NumPy files; leave them out"
            )
        else:
            image = _read_raster(path, header, tiff=kind == "tiff")
        shape = image.data.shape
        check_size(shape, image.data.dtype.itemsize, MAX_IMAGE_BYTES, f"the shape {shape}")
        image = settle_units(image, "image", image_units)
        return replace(image, data=load_if_small(image.data))


def _read_raster(path: Path, given_header: Path | None, *, tiff: bool) -> Image:
    header = given_header or (_envi.header_of(path) if _envi.is_data_file(path) else None)
    fields = _envi.read_header(header) if header else {}
    data: LazyArray
    if tiff:
        data, tags, (crs, transform) = read_tiff(path)
        if fields and _envi.shape_of(fields) != data.shape:
            if given_header:
                raise ValueError(f"it does not describe {path.name}, whose shape is {data.shape}")
            fields = {}
        if "wavelength" in fields:
            tags = {k: v for k, v in tags.items() if k not in ("fwhm", "wavelength units")}
        fields = tags | fields
        if transform is None:
            crs, transform = _envi.place_of(fields)
    elif header is None:
        raise ValueError(
            "it is not an ENVI, GeoTIFF, MATLAB or NumPy image; "
            "if it is raw ENVI data, put its .hdr beside it"
        )
    elif _envi.is_library(fields):
        raise ValueError("it is a spectral library, not an image; give it as the library")
    else:
        data = _envi.open_data(path, fields)
        crs, transform = _envi.place_of(fields)
    count = data.shape[-1]
    if count > MAX_BANDS:
        raise ValueError(f"its {count:,} bands are past the limit of {MAX_BANDS:,}; check the file")
    if data.dtype.kind not in "iuf":
        raise ValueError(f"its values are {data.dtype}; give an image of real numbers")
    scale, offset = _envi.calibration(fields, count)
    return Image(
        data,
        **_envi.band_fields(fields, count),
        nodata=_envi.nodata_of(fields),
        scale=scale,
        offset=offset,
        crs=crs,
        transform=transform,
    )

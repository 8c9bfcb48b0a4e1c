"""Where on Earth a cube lies, from whichever of the usual statements its file has."""

import re
from typing import Any

import numpy as np

from ...._base._extras import require
from ..._arrays._raster import Place
from ..._arrays._views import Layer, Stack
from .. import _header
from ._file import File, length

EAST, NORTH = "x|eastings?|lon|longitude", "y|northings?|lat|latitude"
_POINTS = 9  # along each side of a swath


def lookup_table(file: File) -> Stack | None:
    """Return each map pixel's line and sample in the swath, if the file has them."""
    ends = ("glt_y|geolocation_lookup_table/line", "glt_x|geolocation_lookup_table/sample")
    names = [name for end in ends for name in file.arrays(2, end)]
    return Stack([Layer(file.source(name)) for name in names]) if len(names) == 2 else None


def place_of(file: File, cube: str, rows: int, cols: int, *, looked_up: bool) -> Place:
    """Return the georeferencing of a grid, which is the lookup table's if `looked_up`."""
    crs, transform = _crs(file, cube), _stated(file, cube, rows, cols)
    if not looked_up and {"/downtrack", "/sensor_band_parameters"} & file.nodes.keys():
        transform = None  # EMIT's is that of its lookup table, even where this was cut away
    # Cutting a scene changes its coordinates, and leaves its attributes as they were.
    even = _from_axes(file, cube, rows, cols)
    if even is not None and (transform is None or _lie_apart(even, transform, rows, cols)):
        transform = even
        if crs is None and file.arrays(1, "lon|longitude"):
            crs = _geographic()
    if transform is not None:
        return {"crs": crs, "transform": transform}
    if isinstance(info := file.value("mapinfo", cube), str):
        return _header.with_gdal({"map info": info})[1] | ({"crs": crs} if crs else {})
    return _control_points(file, rows, cols)


def _lie_apart(even: Any, stated: Any, rows: int, cols: int) -> bool:
    """Tell whether an upright transform puts a corner more than half a pixel from `even`'s."""
    ours, theirs = [(t.c, t.f, t.c + cols * t.a, t.f + rows * t.e) for t in (even, stated)]
    return not (stated.b or stated.d or np.allclose(ours, theirs, 0, 0.6 * abs(even.a)))


def _geographic() -> Any:
    return require("rasterio", "io").CRS.from_epsg(4326)


def _affine(*terms: float) -> Any:
    return require("rasterio", "io").Affine(*map(float, terms))


def _crs(file: File, cube: str) -> Any:
    for pattern in ("epsg(code)?", "spatialref|crswkt|coordinatesystemstring|crs"):
        for _, value in file.values(pattern, cube):
            text = f"{value[0]:.0f}" if length(value) else str(value).strip()
            if code := re.fullmatch(r"(?:epsg:)?(\d{4,5})", text, re.IGNORECASE):
                return require("rasterio", "io").CRS.from_epsg(int(code[1]))
            if re.match(r"[A-Z_]+\[", text):
                return require("rasterio", "io").CRS.from_wkt(text)
    return None


def _stated(file: File, cube: str, rows: int, cols: int) -> Any:
    """Return the transform that a file states, by GDAL's six numbers or by two corners."""
    if (terms := file.value("geotransform", cube)) is not None:
        c, a, b, f, d, e = terms if length(terms) else re.findall(r"[-+\d.eE]+", terms)
        return _affine(a, b, c, d, e, f)
    text = str(file.value(r"structmetadata\.0", cube))
    corners = re.findall(r"(?:UpperLeftPoint|LowerRight)Mtrs *= *\(([^,]+),([^)]+)\)", text)
    if len(corners) >= 2:
        (left, top), (right, bottom) = np.array(corners[:2], float)
        return _affine((right - left) / cols, 0, left, 0, (bottom - top) / rows, top)
    names = (f"product{c}corner{axis}" for c in ("ul", "lr") for axis in ("easting", "northing"))
    found = [file.attribute("", name) for name in names]
    if not all(map(length, found)) or min(rows, cols) < 2:
        return None
    left, top, right, bottom = (value[0] for value in found)
    # PRISMA's corners are the centres of pixels, unless they lie a whole scene of 30 m apart.
    inset = 0 if abs(right - left - 30 * cols) < 1 else 1
    width, height = (right - left) / (cols - inset), (bottom - top) / (rows - inset)
    return _affine(width, 0, left - inset * width / 2, 0, height, top - inset * height / 2)


def _from_axes(file: File, cube: str, rows: int, cols: int) -> Any:
    """Return the transform of evenly spaced coordinates, which are those of pixel centres."""
    terms = []
    for centres in (file.value(EAST, cube, cols), file.value(NORTH, cube, rows)):
        if length(centres) < 2 or centres[0] == centres[-1]:
            return None
        step = (centres[-1] - centres[0]) / (centres.size - 1)
        if not np.allclose(np.diff(centres), step, rtol=0.1, atol=0):
            return None
        terms.append((step, centres[0] - step / 2))
    (width, left), (height, top) = terms
    return _affine(width, 0, left, 0, height, top)


def _control_points(file: File, rows: int, cols: int) -> Place:
    """Take a net of points from the longitude and latitude of each pixel of a swath."""
    down, across = (np.unique(np.linspace(0, n - 1, _POINTS).astype(int)) for n in (rows, cols))
    nets = []
    for pattern in ("lon|longitude", "lat|latitude"):
        names = [n for n, node in file.arrays(2, pattern).items() if node.shape == (rows, cols)]
        if not names:
            return {}
        layer = Layer(file.source(names[0]))
        nets.append(np.array([layer[row][across, 0] for row in down], float))
    point = require("rasterio.control", "io").GroundControlPoint
    valid = np.argwhere((np.abs(nets[0]) <= 360) & (np.abs(nets[1]) <= 90))
    points = [point(down[i] + 0.5, across[j] + 0.5, nets[0][i, j], nets[1][i, j]) for i, j in valid]
    return {"crs": _geographic(), "gcps": tuple(points)} if points else {}

"""Find the image or the library among a file's arrays, and which way round it lies."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base._checks import listing
from ..._call._labels._scales import gain_of
from .._arrays._lazy import Folded
from .._files import MAX_LOADED_BYTES, Request, check_size
from .._metadata._spectra import Spectra, smooth_axis
from .._records import Decision, Image, advice, decision, spelled
from ._variables import CLASSES, NAMES, WAVELENGTHS, Variables, describe

# Names of the scene's height and width, and the pixel order of the programs that use them.
_GRIDS = (
    ("h", "w", "rows"),
    ("height", "width", "rows"),
    ("n?rows?", "n?col(umn)?s?", "columns"),
    ("n?lines|nl", "n?samples|nc|ns", "columns"),
)


def image_from(file: Variables, request: Request) -> Image:
    """Build an image, its wavelengths still in the file's units."""
    arrays = file.arrays(2, 3) or file.single_pixels()
    grid = _grid(file)
    pixels = grid[0] * grid[1] if grid else None
    likely = (
        {name: a for name, a in arrays.items() if name == "Y"}
        or {
            name: a
            for name, a in arrays.items()
            if (a.ndim == 3 and a.shape[2] > 4) or (a.ndim == 2 and pixels in a.shape)
        }
        or arrays
    )
    name = choose(arrays, likely, request.variable, "image")
    data, notes = arrays[name], _chosen(arrays, name, "image")
    listed = pixels if data.ndim == 2 and pixels in data.shape else None
    axis = request.band_axis
    if axis is None:
        axis = _image_band_axis(file, data.shape, listed)
    if not -data.ndim <= axis < data.ndim:
        raise ValueError(f"{spelled('band_axis')} must be an axis of shape {data.shape}")
    axis %= data.ndim
    message = f"Axis {axis} of the image array {data.shape} holds the bands."
    notes.append(decision("image band axis", message, "band_axis"))
    data = data.transpose((*(a for a in range(data.ndim) if a != axis), axis))
    if grid and data.shape[:-1] == (pixels,):
        rows, cols, usual = grid
        usual = usual if file.matlab else "rows"
        order = request.pixel_order or _pixel_order(data, rows, cols, usual)
        data = Folded(data, rows, cols, by_columns=order == "columns")
        message = f"The pixel list is laid out by {order} in {rows} rows and {cols} columns."
        notes.append(decision("image pixel order", message, "pixel_order"))
    count = data.shape[-1]
    scale = file.scalar("maxvalue|reflectancescalefactor")
    if not scale and (factor := file.scalar("scalefactor")):
        scale = float(1 / gain_of(factor))
    offset = file.scalar("addoffset")
    return Image(
        data,
        **file.band_fields(count),
        nodata=file.scalar("nodata(value)?|dataignorevalue|fillvalue"),
        scale=np.full(count, scale or 1) if scale or offset else None,
        offset=np.full(count, offset or 0.0) if scale or offset else None,
        decisions=tuple(notes),
    )


def spectra_from(file: Variables, request: Request) -> Spectra:
    """Collect a library's values, names and classes."""
    arrays, variable = file.arrays(2), request.variable
    if variable in file.values and variable not in arrays and file.vector(".*") is not None:
        arrays |= _as_spectrum(file, variable)
    elif not arrays and len(file.values) == 1:
        arrays = _as_spectrum(file, next(iter(file.values)))
    grid = _grid(file)
    likely = {n: a for n, a in arrays.items() if not grid or grid[0] * grid[1] not in a.shape}
    if "D" in likely:
        likely = {"D": likely["D"]}
    if variable is None and len(likely) > 1:
        likely = {n: a for n, a in likely.items() if not _is_abundances(_load(a))}
        likely = {n: a for n, a in likely.items() if _bundles(n, likely)} or likely
    name = choose(arrays, likely, variable, "library")
    values, notes = _load(arrays[name]), _chosen(arrays, name, "library")
    bundles = _bundles(name, arrays)
    layout = request.spectra_in or ("columns" if bundles else _layout(file, values))
    message = f"The library array {values.shape} has its spectra in {layout}."
    notes.append(decision("library layout", message, "spectra_in"))
    values = values.T if layout == "columns" else values
    count = len(values)
    found = Spectra(values, file.text(NAMES, count), notes=notes)
    found.bands = file.band_fields(values.shape[1])
    groups = file.vector(f"{CLASSES}|labels?", count)
    if labels := file.text(CLASSES, count):
        found.columns["class"] = labels
    elif groups is not None:
        distinct, member = np.unique(groups, return_inverse=True)
        labels = file.text(NAMES, distinct.size) or [f"class {g:g}" for g in distinct]
        found.columns["class"] = ["" if np.isnan(distinct[k]) else labels[k] for k in member]
    elif bundles and layout == "columns":
        labels = file.text(NAMES, len(bundles)) or list(bundles)
        found.columns["class"] = np.repeat(labels, list(bundles.values())).tolist()
    return found


def _as_spectrum(file: Variables, name: str) -> dict[str, Any]:
    value = file.values[name]
    if isinstance(value, list) or value.ndim > 2:
        return {}
    return {name: np.asarray(value).reshape(1, -1)}


def _load(array: Any) -> NDArray[Any]:
    check_size(array.shape, 8, MAX_LOADED_BYTES, "the library")
    return np.asarray(array)


def choose(arrays: dict[str, Any], likely: dict[str, Any], given: str | None, side: str) -> str:
    """Return the array that was asked for, or else the only likely one."""
    if given in arrays or (given is None and len(likely) == 1):
        return given or next(iter(likely))
    if not arrays:
        axes = "2 or 3" if side == "image" else "2"
        raise ValueError(f"it holds no numeric array of {axes} axes to be the {side}; give another")
    if given is not None:
        cause = f"it has no array {given!r} fit to be the {side}, only {listing(describe(arrays))}"
    elif likely:
        cause = f"several arrays could be the {side}: {listing(describe(likely))}"
    else:
        cause = f"none of {listing(describe(arrays))} looks like a {side}"
    raise ValueError(f"{cause}; {advice('variable', side)}")


def _chosen(arrays: dict[str, Any], name: str, side: str) -> list[Decision]:
    message = f"The {side} is the array {name}, out of {listing(arrays)}."
    return [decision(f"{side} variable", message, "variable")] if len(arrays) > 1 else []


def _grid(file: Variables) -> tuple[int, int, str] | None:
    for height, width, order in _GRIDS:
        rows, cols = file.scalar(height), file.scalar(width)
        if rows and cols and min(rows, cols) >= 1 and rows.is_integer() and cols.is_integer():
            return int(rows), int(cols), order
    return None


def _image_band_axis(file: Variables, shape: tuple[int, ...], pixels: int | None) -> int:
    if pixels is not None and shape[0] != shape[1]:
        return 1 - shape.index(pixels)
    centres = file.vector(WAVELENGTHS, *shape)
    if centres is not None and shape.count(centres.size) == 1:
        return shape.index(centres.size)
    if max(shape) == np.prod(shape):  # one pixel
        return int(np.argmax(shape))
    if len(shape) == 3:
        return 0 if shape[0] != shape[1] == shape[2] else 2
    return int(np.argmin(shape)) if shape[0] != shape[1] else int(not file.matlab)


def _pixel_order(pixels: Any, rows: int, cols: int, usual: str) -> str:
    """Follow the convention, unless the other order makes a far smoother picture."""
    longest = max(rows, cols)
    if rows == cols or min(rows, cols) < 4:
        return usual
    middle = max(0, rows * cols // 2 - 4 * longest)
    line = np.asarray(pixels[middle : middle + 8 * longest], dtype=np.float64)
    line = np.where(np.isfinite(line), line, 0).mean(axis=1)
    lags = {"rows": cols, "columns": rows}
    jump = {order: np.abs(line[lag:] - line[:-lag]).mean() for order, lag in lags.items()}
    other = "rows" if usual == "columns" else "columns"
    return other if jump[other] < 0.6 * jump[usual] else usual


def _is_abundances(values: NDArray[Any]) -> bool:
    sums = values.sum(axis=int(np.argmin(values.shape)))
    return bool(np.allclose(sums, 1, atol=0.02))


def _bundles(name: str, arrays: dict[str, Any]) -> dict[str, int]:
    """Find the other arrays that, side by side, make up `name`, with their widths."""
    whole, found, at = arrays[name], dict[str, int](), 0
    parts = {
        n: a for n, a in arrays.items() if len(a) == len(whole) and a.shape[1] < whole.shape[1]
    }
    while parts and at < whole.shape[1]:
        for part, array in parts.items():
            if np.array_equal(whole[:, at : at + array.shape[1]], array, equal_nan=True):
                found[part] = parts.pop(part).shape[1]
                at += found[part]
                break
        else:
            break
    return found if at == whole.shape[1] else {}


def _layout(file: Variables, values: NDArray[Any]) -> str:
    rows, cols = values.shape
    if rows == 1:
        return "rows"
    if rows != cols:
        if (centres := file.vector(WAVELENGTHS, rows, cols)) is not None:
            return "columns" if centres.size == rows else "rows"
        labels: Any = file.text(f"{NAMES}|{CLASSES}", rows, cols)
        if labels is not None or (labels := file.vector(CLASSES, rows, cols)) is not None:
            return "rows" if len(labels) == rows else "columns"
    return smooth_axis(values) or ("columns" if file.matlab else "rows")

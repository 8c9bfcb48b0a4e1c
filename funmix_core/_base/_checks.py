"""Checks of options and of the small inputs, which are read on the host."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from funmix_backends import backend_of
from funmix_core._base._foreign import converted, lacking
from funmix_core._base._messages import DataWarning, option, warn

MAX_ENDMEMBERS = 64
MAX_BANDS = 10_000
MAX_ATOMS = 100_000
MAX_VALUES = 2**31
"""The most values in one array that a call may allocate."""

FILL_VALUES = (-999, -9999, -99999, -999999, -32767, -32768)
SATURATED = (32767, 65535)
POOR_FIT = 0.1
"""A typical residual over its pixel, past which a library does not suit a scene.

Five real scenes with libraries that suit them give 0.02 to 0.05.
"""
ABSURD = 1e15
"""No measurement is this large, and the square of much more overflows float32."""
_NO_LABEL = ("", "None", "nan", "<NA>", "NaT", "b''")  # as missing values print


def integer(name: str, value: Any, least: int) -> int:
    """Return `value` as an int of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer; got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}; got {value}")
    return int(value)


def non_negative(name: str, value: Any) -> float:
    """Return `value` as a finite float of at least zero."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number; got {value!r}")
    if not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be finite and not negative; got {value}")
    return float(value)


def choice(name: str, value: Any, options: Sequence[Any]) -> Any:
    """Return `value` if it is one of `options`."""
    if isinstance(value, bool) or not (value is None or np.isscalar(value)) or value not in options:
        raise ValueError(f"{name} must be {' or '.join(map(repr, options))}; got {value!r}")
    return value


def size(what: str, values: int, remedy: str, limit: int = MAX_VALUES) -> None:
    """Refuse an allocation before it is made."""
    if values > limit:
        raise ValueError(f"{what}: {values:,} is past the size limit of {limit:,}; {remedy}")


def listing(items: Iterable[Any], limit: int = 12) -> str:
    """Join the first few items on one line."""
    words = [" ".join(str(item).split()) for item in items]
    rest = f" and {len(words) - limit} more" if len(words) > limit else ""
    return ", ".join(words[:limit]) + rest


def as_array(name: str, value: Any) -> Any:
    """Return `value` with a shape and a real dtype, reading and copying no array that has them."""
    value = converted(value)
    backend = backend_of(value) if not is_dask(value) else None
    if backend is not None and backend.xp is not np:
        if backend.xp.isdtype(value.dtype, "complex floating"):
            raise TypeError(f"{name} is complex; pass real spectra")
        return value
    sliceable = all(hasattr(value, field) for field in ("shape", "dtype", "__getitem__"))
    if not sliceable or hasattr(value, "iloc") or isinstance(value, np.matrix):
        if isinstance(value, str) or hasattr(value, "__fspath__"):
            raise TypeError(f"{name} is text, not numbers; read files with funmix_core.io")
        try:
            value = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from error
    kind = np.dtype(value.dtype).kind
    if kind not in "fiub":
        found = {"c": "complex", "U": "text", "S": "text", "T": "text"}.get(kind, "not numeric")
        raise TypeError(f"{name} is {found} (dtype {value.dtype}); pass real numbers")
    return value


def as_image(image: Any, backend: str | None) -> Any:
    """Return `as_array` of an image, or xarray's as it is. Without a backend, it sets that."""
    if backend is None and (missing := lacking(image)):
        raise TypeError(
            f"{type(image).__module__.partition('.')[0]} lacks {', '.join(missing)} of the array "
            "API standard, so the work cannot be done in it; pass backend='numpy' or another, "
            "which gives NumPy results, or convert the image"
        )
    return image if is_labelled(image) or is_dataset(image) else as_array("image", image)


def is_dask(value: Any) -> bool:
    """Tell whether `value` is a Dask collection, without importing Dask."""
    return hasattr(value, "__dask_graph__") and hasattr(value, "numblocks")


def computed(values: Iterable[Any]) -> tuple[Any, ...]:
    """Return the values with the lazy ones computed together, so that they share their passes."""
    if not any(map(is_dask, values := tuple(values))):
        return values
    import dask

    return dask.compute(*values)


def is_labelled(value: Any) -> bool:
    """Tell whether `value` is a DataArray, without importing xarray."""
    return all(hasattr(value, field) for field in ("dims", "coords", "data", "transpose"))


def is_dataset(value: Any) -> bool:
    """Tell whether `value` is a Dataset, without importing xarray."""
    return hasattr(type(value), "data_vars")


def bare(value: Any) -> Any:
    """Return the array inside a DataArray, and anything else as it is."""
    return value.data if is_labelled(value) else value


def on_host(value: Any) -> np.ndarray:
    """Read an array of any library into NumPy, with NaN for masked values."""
    if is_dask(value := converted(bare(value))):
        value = value.compute()
    if np.ma.isMaskedArray(value):
        return np.ma.filled(value.astype(np.result_type(value.dtype, np.float32)), np.nan)
    backend = backend_of(value)
    return np.asarray(value) if backend is None else backend.to_numpy(value)


def dtype_name(dtype: Any) -> str:
    """Return a name such as "float32" for any library's dtype."""
    try:
        return np.dtype(dtype).name
    except (TypeError, ValueError):
        return str(dtype).rpartition(".")[2]


def pixel_shape(shape: Sequence[int], band_axis: int) -> tuple[int, ...]:
    """Return an image's shape without its band axis."""
    return tuple(shape)[:-1] if band_axis else tuple(shape)[1:]


def spectra_shape(name: str, shape: Sequence[int], image: Sequence[int], band_axis: int) -> None:
    """Check the shape of a library, or of endmembers, against the image's."""
    shape, image = tuple(shape), tuple(image)
    layout = "(spectra, bands)" if band_axis else "(bands, spectra)"
    if len(shape) != 2 or 0 in shape:
        raise ValueError(f"{name} must be a non-empty 2-D array {layout}; got shape {shape}")
    other = -1 - band_axis
    if shape[band_axis] != image[band_axis]:
        if shape[other] == image[band_axis]:
            remedy = f"the transpose of {name} would fit: it must be {layout}"
        elif shape[other] == image[other]:
            remedy = f"the transpose of both would fit: pass band_axis={other}"
        elif shape[band_axis] == image[other]:
            remedy = "the transpose of image would fit: move its band axis to the other end"
        else:
            remedy = "bring them to the same bands, for example with funmix_core.io.match"
        raise ValueError(
            f"image {image} has {image[band_axis]} bands but {name} {shape} has "
            f"{shape[band_axis]}; {remedy}"
        )
    size(f"spectra in {name}", shape[other], "prune them first", MAX_ATOMS)
    size(f"values in {name}", math.prod(shape), "prune or resample it first", 2**27)


def spectra_values(name: str, spectra: np.ndarray) -> None:
    """Refuse spectra (m, p) with missing or fill values."""
    spectra = spectra.astype(float, copy=False)
    noun = "atoms" if name == "library" else "rows"
    remedy = "drop those spectra, or the bands that they lack"
    if (missing := ~np.isfinite(spectra).all(axis=1)).any():
        where = listing(np.flatnonzero(missing))
        raise ValueError(f"{name} has NaN, infinite or masked values in {noun} {where}; {remedy}")
    filled = (np.abs(spectra) > ABSURD) | np.isin(spectra, FILL_VALUES)
    if filled.any():
        where = listing(np.flatnonzero(filled.any(axis=1)))
        raise ValueError(
            f"{name} has the fill value {spectra[filled][0]:g} in {noun} {where}; {remedy}"
        )


def label_key(label: str) -> str:
    """Return what is left of a label without its case, spacing, hyphens and final full stop."""
    text = unicodedata.normalize("NFKC", label).casefold().rstrip(". ")
    return re.sub(r"[\s_]|(?<=[^\W\d])-(?=[^\W\d])", "", text)


def labels(name: str, value: Any, atoms: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted classes (c,) among one label for each atom, and each atom's index (m,)."""
    if np.ma.isMaskedArray(value):
        value = value.tolist()
    given = np.asarray(value, object) if isinstance(value, list | tuple) else on_host(value)
    if given.shape != (atoms,):
        got = "None" if value is None else f"shape {given.shape}"
        raise ValueError(f"{name} must have one entry for each of the {atoms} atoms; got {got}")
    items = given.tolist()
    if blank := [i for i, x in enumerate(items) if str(x).strip() in _NO_LABEL]:
        raise ValueError(
            f"{name} lacks a label for atoms {listing(blank)}; label them or drop them"
        )
    if all(isinstance(item, str) for item in items):
        spellings: dict[str, dict[str, None]] = {}
        for item in items:
            spellings.setdefault(label_key(item), {})[repr(str(item))] = None
        if alike := [" and ".join(found) for found in spellings.values() if len(found) > 1]:
            message = f"{name} differ only in case or spacing, and are kept apart: {listing(alike)}"
            warn(f"{message}; spell them alike if they are one class", DataWarning)
    given = np.asarray(items)
    return np.unique(given.astype(str) if given.dtype == object else given, return_inverse=True)


def n_endmembers(value: Any, atoms: int, bands: int, pixels: int) -> int:
    """Return a number of endmembers that the problem can have."""
    r = integer("n_endmembers", value, 1)
    bounds = {
        f"the library's {atoms} atoms": atoms,
        f"{bands} bands can tell apart ({bands + 1})": bands + 1,
        f"the {pixels} usable pixels (for single pixels, use fcls)": pixels,
        f"the size limit of {MAX_ENDMEMBERS}": MAX_ENDMEMBERS,
    }
    for reason, most in bounds.items():
        if r > most:
            raise ValueError(f"{option('n_endmembers', r)} is more than {reason}; ask for fewer")
    return r

"""Checks of arguments, and conversions of arrays that work for every array library.

A check takes the argument's `name` for its error message. Nothing here looks at the values of an
image, which may be too large to read at once; `_call._input_warnings` does that.
"""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from funmix_backends import backend_of
from funmix_core._base._foreign import missing_features, to_numpy_if_unsupported
from funmix_core._base._messages import DataWarning, option, warn

# The size limits turn a mistake, such as swapped axes, into an error before it uses up the memory.
# They are round numbers, with no derivation. docs/api.md lists them for users.

MAX_ENDMEMBERS = 64
"""The most endmembers, r. The time of an iteration grows as r³."""

MAX_BANDS = 10_000
"""The most bands of an image."""

MAX_ATOMS = 100_000
"""The most spectra in a library."""

MAX_LIBRARY_VALUES = 2**27
"""The most spectra × bands in a library, which is 1 GiB in float64."""

MAX_VALUES = 2**31
"""The most values in one array that a call may allocate, which is 8 GiB in float32."""

FILL_VALUES = (-999, -9999, -99999, -999999, -32767, -32768)
"""Values that files commonly store for no data."""

SATURATED = (32767, 65535)
"""The largest int16 and uint16, which files store for saturation or for no data."""

AMBIGUOUS = 0.02
"""The `disagreement` of an abundance map above which the figure and the command mark it.

It is a convention: about the smallest difference between two maps that the eye sees.
"""

POOR_FIT = 0.1
"""The typical ratio ‖residual‖ / ‖pixel‖ above which a library does not suit a scene.

Five real scenes with libraries that suit them give 0.02 to 0.05.
"""

MAX_MAGNITUDE = 1e15
"""A magnitude from which a value is taken for no data.

No measurement is this large, and its square, 1e30, is still well within the range of float32.
"""

_MISSING_LABELS = ("", "None", "nan", "<NA>", "NaT", "b''")
"""What `str` gives for the missing values of Python, NumPy and pandas."""


def integer(name: str, value: Any, minimum: int) -> int:
    """Return `value` as an int of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer; got {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}; got {value}")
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
    """Raise if a count of `values` is past its limit. Call it before allocating that many."""
    if values > limit:
        raise ValueError(f"{what}: {values:,} is past the size limit of {limit:,}; {remedy}")


def listing(items: Iterable[Any], limit: int = 12) -> str:
    """Join the first `limit` items with commas, for a message, and say how many more there are."""
    words = [" ".join(str(item).split()) for item in items]
    rest = f" and {len(words) - limit} more" if len(words) > limit else ""
    return ", ".join(words[:limit]) + rest


def as_array(name: str, value: Any) -> Any:
    """Return `value` as something with a shape and a real dtype, which can be sliced.

    What has those already, such as a tensor or an h5py dataset, is neither read nor copied.
    """
    if type(value) is np.ndarray and value.dtype.kind in "fiub":
        return value
    value = _from_table(name, value) if is_table(value) else to_numpy_if_unsupported(value)
    if "sparse" in f"{type(value).__module__} {getattr(value, 'layout', '')}":
        methods = (f".{x}()" for x in ("toarray", "to_dense", "todense") if hasattr(value, x))
        raise TypeError(
            f"{name} is a sparse array, but spectra have a value in every band; make it dense with "
            f"{next(methods, 'a method of its library')}"
        )
    backend = backend_of(value) if not is_dask(value) else None
    if backend is not None and backend.xp is not np:
        if backend.xp.isdtype(value.dtype, "complex floating"):
            raise TypeError(f"{name} is complex; pass real spectra")
        return value
    sliceable = all(hasattr(value, field) for field in ("shape", "dtype", "__getitem__"))
    if not sliceable or isinstance(value, np.matrix):
        if isinstance(value, str) or hasattr(value, "__fspath__"):
            raise TypeError(f"{name} is text, not numbers; read files with funmix_core.io")
        if _holds_gradient(value):
            raise TypeError(
                f"{name} is a sequence of arrays that are traced or ask for gradients, which NumPy "
                "cannot join; stack them with their own library"
            )
        try:
            value = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from error
    kind = np.dtype(value.dtype).kind
    if kind not in "fiub":
        contents = {"c": "complex", "U": "text", "S": "text", "T": "text"}.get(kind, "not numeric")
        raise TypeError(f"{name} is {contents} (dtype {value.dtype}); pass real numbers")
    return value


def _from_table(name: str, table: Any) -> np.ndarray:
    """Return the values of a DataFrame or a Series, masked where a nullable column has none."""
    dtypes = list(table.dtypes) if table.ndim == 2 else [table.dtype]
    kinds = [getattr(dtype, "numpy_dtype", dtype) for dtype in dtypes]
    is_numeric = [getattr(kind, "kind", "O") in "fiubc" for kind in kinds]
    if table.ndim == 2 and any(is_numeric) and not all(is_numeric):
        columns = listing(table.columns[~np.array(is_numeric)])
        raise TypeError(
            f"{name} has columns that are not numeric: {columns}; drop them, or make them its "
            "index with set_index"
        )
    if not (all(is_numeric) and any(hasattr(dtype, "numpy_dtype") for dtype in dtypes)):
        return np.asarray(table)
    dtype = np.result_type(*{getattr(kind, "subtype", kind) for kind in kinds})
    values = table.to_numpy(dtype, na_value=dtype.type(0))
    missing = table.isna().to_numpy()
    return np.ma.masked_array(values, missing) if missing.any() else values


def _holds_gradient(value: Any) -> bool:
    """Tell whether a sequence has an item that is traced or asks for a gradient."""
    items = value if isinstance(value, list | tuple) else ()
    arrays = (item for item in items if hasattr(item, "dtype"))
    return any((owner := backend_of(x)) and owner.tracks_gradient(x) for x in arrays)


def as_image(image: Any, backend: str | None) -> Any:
    """Return `as_array` of an image, but leave a pandas or xarray object as it is.

    If no `backend` is named, the image's own library has to do the work, and is refused if it
    implements too little of the array API standard.
    """
    if backend is None and (missing := missing_features(image)):
        raise TypeError(
            f"{type(image).__module__.partition('.')[0]} lacks {', '.join(missing)} of the array "
            "API standard, so the work cannot be done in it; pass backend='numpy' or another, "
            "which gives NumPy results, or convert the image"
        )
    has_labels = is_labelled(image) or is_dataset(image) or is_table(image)
    return image if has_labels else as_array("image", image)


def is_dask(value: Any) -> bool:
    """Tell whether `value` is a Dask collection, without importing Dask."""
    return hasattr(value, "__dask_graph__") and hasattr(value, "numblocks")


def computed(values: Iterable[Any]) -> tuple[Any, ...]:
    """Return the values with any Dask arrays computed, all at once so that they share tasks."""
    if not any(map(is_dask, values := tuple(values))):
        return values
    import dask

    return dask.compute(*values)


def is_labelled(value: Any) -> bool:
    """Tell whether `value` is a DataArray, without importing xarray."""
    return hasattr(value, "coords") and all(
        hasattr(value, x) for x in ("dims", "data", "transpose")
    )


def is_table(value: Any) -> bool:
    """Tell whether `value` is a DataFrame or a Series, without importing pandas."""
    return hasattr(type(value), "iloc") and hasattr(type(value), "to_numpy")


def is_dataset(value: Any) -> bool:
    """Tell whether `value` is a Dataset, without importing xarray."""
    return hasattr(type(value), "data_vars")


def is_traced(value: Any) -> bool:
    """Tell whether the values of an array cannot be read here, because of a trace."""
    owner = backend_of(value := bare(value))
    return bool(owner and owner._for_trace(value))


def bare(value: Any) -> Any:
    """Return the array inside a DataArray, and anything else as it is."""
    return value.data if is_labelled(value) else value


def on_host(value: Any) -> np.ndarray:
    """Read an array of any library into NumPy, with NaN for masked values."""
    if is_dask(value := to_numpy_if_unsupported(bare(value))):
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


def band_axis(value: Any, shape: Sequence[int], name: str = "image") -> int:
    """Return `value` if it is an axis of an array of this shape. A negative one stays so."""
    is_integer = isinstance(value, Integral) and not isinstance(value, bool)
    if not (is_integer and -len(shape) <= value < len(shape)):
        raise ValueError(
            f"band_axis must be an axis of the {name}, whose shape is {tuple(shape)}, or the name "
            f"of a dimension if it is a DataArray; got {value!r}"
            + ("; under jax.jit, name it in static_argnames" if is_traced(value) else "")
        )
    return int(value)


def pixel_shape(shape: Sequence[int], band_axis: int) -> tuple[int, ...]:
    """Return an image's shape without its band axis."""
    axes = list(shape)
    del axes[band_axis]
    return tuple(axes)


def is_layered(shape: Sequence[int], pixels: Sequence[int], layers: int, axis: int) -> bool:
    """Tell whether `shape` is that of a map of these pixels, with so many layers along `axis`."""
    has_axis = -len(shape) <= axis < len(shape)
    return has_axis and shape[axis] == layers and pixel_shape(shape, axis) == tuple(pixels)


def check_spectra_shape(
    name: str, shape: Sequence[int], image: Sequence[int], band_axis: int
) -> None:
    """Check the shape of a library, or of endmembers, against the image's."""
    shape = tuple(shape)
    image = tuple(image)
    layout = "(spectra, bands)" if band_axis else "(bands, spectra)"
    if len(shape) != 2 or 0 in shape:
        raise ValueError(f"{name} must be a non-empty 2-D array {layout}; got shape {shape}")
    m, p = shape if band_axis else shape[::-1]
    if p != image[band_axis]:
        if m == image[band_axis]:
            remedy = f"the transpose of {name} would fit: it must be {layout}"
        elif m == image[0 if band_axis else -1]:
            remedy = f"the transpose of both would fit: pass band_axis={0 if band_axis else -1}"
        elif p in image:
            # With 0, the spectra would have to be transposed too.
            axis = image.index(p) or -len(image)
            how = f"pass band_axis={axis}" if band_axis else "move its band axis to the front"
            remedy = f"a transpose of image would fit: {how}"
        else:
            remedy = "bring them to the same bands, for example with funmix_core.io.match"
        raise ValueError(
            f"image {image} has {image[band_axis]} bands but {name} {shape} has {p}; {remedy}"
        )
    size(f"spectra in {name}", m, "prune them first", MAX_ATOMS)
    size(f"values in {name}", math.prod(shape), "prune or resample it first", MAX_LIBRARY_VALUES)


def check_spectra_values(name: str, spectra: np.ndarray) -> None:
    """Refuse spectra (m, p) with missing or fill values."""
    spectra = spectra.astype(float, copy=False)
    noun = "atoms" if name == "library" else "rows"
    remedy = "drop those spectra, or the bands that they lack"
    if (missing := ~np.isfinite(spectra).all(axis=1)).any():
        where = listing(np.flatnonzero(missing))
        raise ValueError(f"{name} has NaN, infinite or masked values in {noun} {where}; {remedy}")
    filled = (np.abs(spectra) > MAX_MAGNITUDE) | np.isin(spectra, FILL_VALUES)
    if filled.any():
        where = listing(np.flatnonzero(filled.any(axis=1)))
        raise ValueError(
            f"{name} has the fill value {spectra[filled][0]:g} in {noun} {where}; {remedy}"
        )


def label_key(label: str) -> str:
    """Return a key that is equal for labels which differ only in how they were typed.

    It ignores case, spaces, underscores, hyphens between letters, and a final full stop.
    """
    text = unicodedata.normalize("NFKC", label).casefold().rstrip(". ")
    return re.sub(r"[\s_]|(?<=[^\W\d])-(?=[^\W\d])", "", text)


def labels(name: str, value: Any, atoms: int) -> tuple[np.ndarray, np.ndarray]:
    """Check one label for each atom. Return the sorted classes (c,), and each atom's class (m,)."""
    if np.ma.isMaskedArray(value):
        value = value.tolist()
    given = np.asarray(value, object) if isinstance(value, list | tuple) else on_host(value)
    if given.shape != (atoms,):
        got = "None" if value is None else f"shape {given.shape}"
        raise ValueError(f"{name} must have one entry for each of the {atoms} atoms; got {got}")
    items = given.tolist()
    if blank := [i for i, x in enumerate(items) if str(x).strip() in _MISSING_LABELS]:
        raise ValueError(
            f"{name} lacks a label for atoms {listing(blank)}; label them or drop them"
        )
    if all(isinstance(item, str) for item in items):
        spellings: dict[str, dict[str, None]] = {}  # the inner dicts serve as ordered sets
        for item in items:
            spellings.setdefault(label_key(item), {})[repr(str(item))] = None
        if alike := [" and ".join(group) for group in spellings.values() if len(group) > 1]:
            message = f"{name} differ only in case or spacing, and are kept apart: {listing(alike)}"
            warn(f"{message}; spell them alike if they are one class", DataWarning)
    given = np.asarray(items)
    return np.unique(given.astype(str) if given.dtype == object else given, return_inverse=True)


def n_endmembers(value: Any, atoms: int, bands: int, pixels: int) -> int:
    """Return `value` as a number of endmembers, if a problem of this size can have so many."""
    r = integer("n_endmembers", value, 1)
    bounds = {
        f"the library's {atoms} atoms": atoms,
        f"{bands} bands can tell apart ({bands + 1})": bands + 1,
        f"the {pixels} usable pixels (for single pixels, use fcls)": pixels,
        f"the size limit of {MAX_ENDMEMBERS}": MAX_ENDMEMBERS,
    }
    for reason, bound in bounds.items():
        if r > bound:
            raise ValueError(f"{option('n_endmembers', r)} is more than {reason}; ask for fewer")
    return r

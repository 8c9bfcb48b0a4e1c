"""NumPy's ``.npy`` and ``.npz`` files."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from .._arrays._lazy import RawSource, Stored
from .._files import MAX_LOADED_BYTES, Request, check_size, parsing
from .._guess._arrays import image_from, spectra_from
from .._guess._variables import Variables, add
from .._metadata._spectra import Spectra
from .._records import Image

KEYWORDS = ("variable", "band_axis", "pixel_order")


def can_open(path: Path, start: bytes) -> bool:
    """Go by the signature, or else by the suffix."""
    return start.startswith(b"\x93NUMPY") or path.suffix.lower() in (".npy", ".npz")


def open_image(path: Path, request: Request) -> Image:
    """Find the image among the file's arrays."""
    return image_from(_variables(path), request)


def open_library(path: Path, request: Request) -> Spectra:
    """Find the library among the file's arrays."""
    return spectra_from(_variables(path), request)


def _variables(path: Path) -> Variables:
    values: dict[str, Any] = {}
    (_read_npz if path.suffix.lower() == ".npz" else _read_npy)(values, path)
    return Variables(values)


def _read_npy(values: dict[str, Any], path: Path) -> None:
    with parsing("a NumPy array of numbers"):
        array = np.lib.format.open_memmap(path, mode="r")
    if array.dtype.kind in "iuf":
        axes = tuple(range(array.ndim))[:: 1 if array.flags.c_contiguous else -1]
        shape = tuple(array.shape[axis] for axis in axes)
        source = RawSource(path.resolve(), shape, array.dtype, array.offset)
        values["array"] = Stored(source, axes) if array.ndim > 1 else np.array(array)


def _read_npz(values: dict[str, Any], path: Path) -> None:
    with parsing("a NumPy archive"), zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    check_size((size,), 1, MAX_LOADED_BYTES, "the unpacked archive")
    with parsing("a NumPy archive"), np.load(path, allow_pickle=False) as archive:
        for name in archive.files:
            try:
                add(values, name, np.asarray(archive[name]))
            except ValueError as error:
                if "pickle" not in str(error):  # arrays of objects are passed over
                    raise

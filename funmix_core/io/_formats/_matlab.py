"""MATLAB files, which from v7.3 on are HDF5."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..._base._extras import require
from .._arrays._lazy import Stored
from .._files import MAX_TEXT_BYTES, Request, check_size, parsing
from .._guess._arrays import image_from, spectra_from
from .._guess._variables import Variables, add, characters
from .._metadata._spectra import Spectra
from .._records import Image
from ._hdf5._file import File, opened

KEYWORDS = ("variable", "band_axis", "pixel_order")


def can_open(path: Path, start: bytes) -> bool:
    """Go by the signature, or else by the suffix."""
    return start.startswith(b"MATLAB ") or path.suffix.lower() == ".mat"


def open_image(path: Path, request: Request) -> Image:
    """Find the image among the file's arrays."""
    return image_from(_variables(path), request)


def open_library(path: Path, request: Request) -> Spectra:
    """Find the library among the file's arrays."""
    return spectra_from(_variables(path), request)


def _variables(path: Path) -> Variables:
    values: dict[str, Any] = {}
    if require("h5py", "io").is_hdf5(path):
        with opened(path, "a MATLAB file") as file:
            _add_hdf5(values, file)
    else:
        scipy_io = require("scipy.io", "io")
        with parsing("a MATLAB file"), path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            contents = scipy_io.loadmat(file)
        for name, value in contents.items():
            if not name.startswith("__"):
                add(values, name, value)
    return Variables(values, matlab=True)


def _add_hdf5(values: dict[str, Any], file: File) -> None:
    for path, node in file.datasets.items():
        name = path[1:].replace("/", ".")
        if node.attrs.get("MATLAB_empty") or "MATLAB_sparse" in node.parent.attrs:
            continue
        source = file.source(path)
        if node.dtype.kind in "iuf" and node.ndim > 1 and not _is_char(node):
            values[name] = Stored(source, tuple(reversed(range(node.ndim))))
            continue
        check_size(node.shape, 8, MAX_TEXT_BYTES, f"the variable {name}")
        if _is_char(node):
            values[name] = [characters(row) for row in node[()].T]
        elif node.dtype.kind == "O" and require("h5py", "io").check_ref_dtype(node.dtype):
            cells = [node.file[reference] for reference in node[()].ravel()]
            if all(_is_char(cell) and cell.size < 2**20 for cell in cells):
                values[name] = [characters(cell[()].ravel()) for cell in cells]
        elif node.dtype.kind in "iuf":
            values[name] = np.asarray(node[()])


def _is_char(node: Any) -> bool:
    return node.attrs.get("MATLAB_class") in (b"char", "char")

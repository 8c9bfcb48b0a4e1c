"""MATLAB files, which from v7.3 on are HDF5."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..._base._extras import require
from .._files import Request, parsing
from .._guess._arrays import image_from, spectra_from
from .._guess._variables import Variables, add, characters
from .._lazy import Hdf5Source, Stored
from .._records import Image
from .._spectra import Spectra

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
        with parsing("a MATLAB file"), require("h5py", "io").File(path, "r") as file:
            _add_hdf5(values, path.resolve(), file, "")
    else:
        scipy_io = require("scipy.io", "io")
        with parsing("a MATLAB file"), path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            contents = scipy_io.loadmat(file)
        for name, value in contents.items():
            if not name.startswith("__"):
                add(values, name, value)
    return Variables(values, matlab=True)


def _add_hdf5(values: dict[str, Any], path: Path, group: Any, prefix: str) -> None:
    h5py = require("h5py", "io")
    for key in group:
        if key.startswith("#") or not isinstance(group.get(key, getlink=True), h5py.HardLink):
            continue
        name, node = prefix + key, group[key]
        if isinstance(node, h5py.Group):
            if "MATLAB_sparse" not in node.attrs:
                _add_hdf5(values, path, node, name + ".")
        elif node.attrs.get("MATLAB_empty"):
            continue
        elif _is_char(node):
            values[name] = [characters(row) for row in node[()].T]
        elif node.dtype.kind == "O" and h5py.check_ref_dtype(node.dtype):
            cells = [group.file[reference] for reference in node[()].ravel()]
            if all(map(_is_char, cells)):
                values[name] = [characters(cell[()].ravel()) for cell in cells]
        elif node.dtype.kind in "iuf" and node.ndim > 1:
            source = Hdf5Source(path, node.shape, node.dtype, node.name)
            values[name] = Stored(source, tuple(reversed(range(node.ndim))))
        elif node.dtype.kind in "iuf":
            values[name] = np.asarray(node[()])


def _is_char(node: Any) -> bool:
    return node.attrs.get("MATLAB_class") in (b"char", "char")

"""The named arrays of MATLAB and NumPy files."""

import math
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base._extras import require
from ._files import MAX_LOADED_BYTES, check_size, parsing
from ._lazy import Hdf5Source, RawSource, Stored

# Patterns for a variable's name, in lower case and without underscores.
WAVELENGTHS = r"wave(length)?s?(nm|um)?|wls?|wvls?|wav|lambdas?|bandcent(er|re)s"
WIDTHS = r"fwhm|(band)?widths"
NAMES = r"(material|spectra|endmember|class)?names?|labels?|cood|materials"
CLASSES = r"groups?|class(es)?"


class Variables:
    """A file's arrays by name, in the shapes that MATLAB or NumPy would show.

    Fields of structs are named ``struct.field``. Text is a list of strings.
    """

    def __init__(self, path: Path, kind: str) -> None:
        self.matlab = kind == "matlab"
        self.values: dict[str, Any] = {}
        if kind == "npy":
            self._read_npy(path)
        elif kind == "npz":
            self._read_npz(path)
        elif require("h5py", "io").is_hdf5(path):
            with parsing("a MATLAB file"), require("h5py", "io").File(path, "r") as file:
                self._add_hdf5(path.resolve(), file, "")
        else:
            self._read_matlab(path)

    def arrays(self, *ndims: int) -> dict[str, Any]:
        """Return the numeric arrays that have one of `ndims` axes and are not vectors."""
        return {
            name: value
            for name, value in self.values.items()
            if not isinstance(value, list)
            and value.ndim in ndims
            and sum(size > 1 for size in value.shape) > 1
            and not _is_named(name, NAMES)
        }

    def vector(self, pattern: str, *sizes: int) -> NDArray[Any] | None:
        """Return the first numeric vector named like `pattern`, of one of `sizes` if given."""
        for value in self._named(pattern):
            if not isinstance(value, list):
                size = math.prod(value.shape)
                if size == max(value.shape, default=1) and (not sizes or size in sizes):
                    return np.asarray(value, dtype=np.float64).ravel()
        return None

    def scalar(self, pattern: str) -> float | None:
        """Return the first single number named like `pattern`."""
        value = self.vector(pattern, 1)
        return None if value is None else float(value[0])

    def text(self, pattern: str, *sizes: int) -> list[str] | None:
        """Return the first list of strings named like `pattern` that has one of `sizes`."""
        for value in self._named(pattern):
            if not isinstance(value, list) and value.ndim == 2 and value.shape[1] > 1:
                codes = np.asarray(value)  # text saved as character codes
                if codes.shape[0] > 1 and np.isin(codes, np.arange(256)).all():
                    value = [_characters(row) for row in codes]
            if isinstance(value, list) and len(value) in sizes:
                return value
        return None

    def band_fields(self, count: int) -> dict[str, Any]:
        """Return the fields that `Image` and `Library` share, still in the file's units."""
        centres, widths = self.vector(WAVELENGTHS, count), self.vector(WIDTHS, count)
        if centres is not None and widths is not None and np.median(widths) > np.median(centres):
            widths = widths / 1000  # widths in nm beside centres in micrometres
        good = self.vector("bbl|goodbands", count)
        kept = self.vector(r"se?le?ct(ed)?ba?nds")
        if good is None and kept is not None and kept.size < count and kept.max() <= count:
            good = np.isin(np.arange(count) + self.matlab, kept)
        bad = None if good is None else good == 0
        return {"wavelengths": centres, "widths": widths, "bad_bands": bad, "units": ""}

    def _named(self, pattern: str) -> list[Any]:
        names = sorted(self.values, key=lambda name: name.count("."))
        return [self.values[name] for name in names if _is_named(name, pattern)]

    def _read_npy(self, path: Path) -> None:
        with parsing("a NumPy array of numbers"):
            array = np.lib.format.open_memmap(path, mode="r")
        if array.dtype.kind in "iuf":
            axes = tuple(range(array.ndim))[:: 1 if array.flags.c_contiguous else -1]
            shape = tuple(array.shape[axis] for axis in axes)
            source = RawSource(path.resolve(), shape, array.dtype, array.offset)
            self.values["array"] = Stored(source, axes) if array.ndim > 1 else np.array(array)

    def _read_npz(self, path: Path) -> None:
        with parsing("a NumPy archive"), zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        check_size((size,), 1, MAX_LOADED_BYTES, "the unpacked archive")
        with parsing("a NumPy archive"), np.load(path, allow_pickle=False) as archive:
            for name in archive.files:
                try:
                    self._add(name, np.asarray(archive[name]))
                except ValueError as error:
                    if "pickle" not in str(error):  # arrays of objects are passed over
                        raise

    def _read_matlab(self, path: Path) -> None:
        scipy_io = require("scipy.io", "io")
        with parsing("a MATLAB file"), path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            contents = scipy_io.loadmat(file)
        for name, value in contents.items():
            if not name.startswith("__"):
                self._add(name, value)

    def _add(self, name: str, value: Any) -> None:
        if hasattr(value, "toarray") or not value.size:
            return
        if value.dtype.names:
            for field in value.dtype.names if value.size == 1 else ():
                self._add(f"{name}.{field}", np.asarray(value.flat[0][field]))
        elif value.dtype.kind in "US":
            texts = value.ravel().tolist()
            self.values[name] = [
                _characters(t) if isinstance(t, bytes) else t.strip() for t in texts
            ]
        elif value.dtype.kind == "O":
            cells = [np.asarray(cell) for cell in value.ravel()]
            if all(cell.dtype.kind == "U" for cell in cells):
                self.values[name] = ["".join(cell.ravel()).strip() for cell in cells]
            else:
                for number, cell in enumerate(cells, 1):
                    if cell.ndim:
                        self._add(f"{name}{{{number}}}", cell)
        elif value.dtype.kind in "iufb":
            self.values[name] = value.astype(value.dtype.newbyteorder("="), copy=False)

    def _add_hdf5(self, path: Path, group: Any, prefix: str) -> None:
        h5py = require("h5py", "io")
        for key in group:
            if key.startswith("#") or not isinstance(group.get(key, getlink=True), h5py.HardLink):
                continue
            name, node = prefix + key, group[key]
            if isinstance(node, h5py.Group):
                if "MATLAB_sparse" not in node.attrs:
                    self._add_hdf5(path, node, name + ".")
            elif node.attrs.get("MATLAB_empty"):
                continue
            elif _is_char(node):
                self.values[name] = [_characters(row) for row in node[()].T]
            elif node.dtype.kind == "O" and h5py.check_ref_dtype(node.dtype):
                cells = [group.file[reference] for reference in node[()].ravel()]
                if all(map(_is_char, cells)):
                    self.values[name] = [_characters(cell[()].ravel()) for cell in cells]
            elif node.dtype.kind in "iuf" and node.ndim > 1:
                source = Hdf5Source(path, node.shape, node.dtype, node.name)
                self.values[name] = Stored(source, tuple(reversed(range(node.ndim))))
            elif node.dtype.kind in "iuf":
                self.values[name] = np.asarray(node[()])


def describe(arrays: dict[str, Any]) -> list[str]:
    """List arrays as names with shapes."""
    return [f"{name} ({'x'.join(map(str, value.shape))})" for name, value in arrays.items()]


def _is_named(name: str, pattern: str) -> bool:
    return re.fullmatch(pattern, name.rpartition(".")[2].lower().replace("_", "")) is not None


def _is_char(node: Any) -> bool:
    return node.attrs.get("MATLAB_class") in (b"char", "char")


def _characters(codes: Any) -> str:
    return "".join(chr(int(code)) for code in codes if code).strip()

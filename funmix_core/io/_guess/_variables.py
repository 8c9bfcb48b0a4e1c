"""The named arrays of MATLAB and NumPy files."""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

# Patterns for a variable's name, in lower case and without underscores.
WAVELENGTHS = r"wave(length)?s?(nm|um)?|wls?|wvls?|wav|lambdas?|bandcent(er|re)s"
WIDTHS = r"fwhm|(band)?widths"
NAMES = r"(material|spectra|endmember|class)?names?|labels?|cood|materials"
CLASSES = r"groups?|class(es)?"


@dataclass
class Variables:
    """A file's arrays by name, in the shapes that MATLAB or NumPy would show.

    Fields of structs are named ``struct.field``. Text is a list of strings.
    """

    values: dict[str, Any]
    matlab: bool = False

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

    def single_pixels(self) -> dict[str, Any]:
        """Return the arrays of 2 or 3 axes that are one spectrum, and no list of band fields."""
        return {
            name: value
            for name, value in self.values.items()
            if not isinstance(value, list) and value.ndim in (2, 3) and max(value.shape) > 1
            if not _is_named(name, f"{WAVELENGTHS}|{WIDTHS}|{NAMES}|{CLASSES}|bbl|goodbands")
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
                    value = [characters(row) for row in codes]
            if isinstance(value, list) and len(value) in sizes:
                return value
        return None

    def band_fields(self, count: int) -> dict[str, Any]:
        """Return the fields that `Image` and `Library` share, still in the file's units."""
        centres, widths = self.vector(WAVELENGTHS, count), self.vector(WIDTHS, count)
        good = self.vector("bbl|goodbands", count)
        kept = self.vector(r"se?le?ct(ed)?ba?nds")
        if good is None and kept is not None and kept.size < count and kept.max() <= count:
            good = np.isin(np.arange(count) + self.matlab, kept)
        bad = None if good is None else good == 0
        names = self.text("band(name)?s", count)
        found = {"wavelengths": centres, "widths": widths, "bad_bands": bad, "units": ""}
        return found | {"band_names": tuple(names) if names else None}

    def _named(self, pattern: str) -> list[Any]:
        names = sorted(self.values, key=lambda name: name.count("."))
        return [self.values[name] for name in names if _is_named(name, pattern)]


def describe(arrays: dict[str, Any]) -> list[str]:
    """List arrays as names with shapes."""
    return [f"{name} ({'x'.join(map(str, value.shape))})" for name, value in arrays.items()]


def _is_named(name: str, pattern: str) -> bool:
    return re.fullmatch(pattern, name.rpartition(".")[2].lower().replace("_", "")) is not None


def characters(codes: Any) -> str:
    """Join character codes."""
    return "".join(chr(int(code)) for code in codes if code).strip()


def add(values: dict[str, Any], name: str, value: Any) -> None:
    """Put an array among `values`, taking its structs and cells apart."""
    if hasattr(value, "toarray") or not value.size:
        return
    if value.dtype.names:
        for field in value.dtype.names if value.size == 1 else ():
            add(values, f"{name}.{field}", np.asarray(value.flat[0][field]))
    elif value.dtype.kind in "US":
        texts = value.ravel().tolist()
        values[name] = [characters(t) if isinstance(t, bytes) else t.strip() for t in texts]
    elif value.dtype.kind == "O":
        cells = [np.asarray(cell) for cell in value.ravel()]
        if all(cell.dtype.kind == "U" for cell in cells):
            values[name] = ["".join(cell.ravel()).strip() for cell in cells]
        else:
            for number, cell in enumerate(cells, 1):
                if cell.ndim:
                    add(values, f"{name}{{{number}}}", cell)
    elif value.dtype.kind in "iufb":
        values[name] = value.astype(value.dtype.newbyteorder("="), copy=False)

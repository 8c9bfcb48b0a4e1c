"""Spectra Vista's ``.sig``: "key= value" lines, then wavelength, reference, target and percent."""

import re
from pathlib import Path

from .._files import Request, read_text
from .._guess._cells import numbers_under
from .._metadata._spectra import Spectra


def can_open(path: Path, start: bytes) -> bool:
    """Go by the first line, or else by the suffix."""
    return b"Spectra Vista SIG" in start[:40] or (bool(start) and path.suffix.lower() == ".sig")


def open_library(path: Path, request: Request) -> Spectra:
    """Read the column of reflectance."""
    text = read_text(path)
    if not (head := re.search(r"^data *=.*\n", text, re.MULTILINE | re.IGNORECASE)):
        raise ValueError("it has no line 'data='; if it is truncated, copy it again")
    table = numbers_under(text, head.end(), request.decimal)
    if len(table) != 4:
        raise ValueError(f"it has {len(table)} columns where a .sig file has 4; export it again")
    return Spectra(table[3:], [path.stem], {"wavelengths": table[0], "units": "nm"}, scale=100.0)

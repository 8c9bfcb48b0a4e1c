"""Spectral Evolution's ``.sed``: "Key: value" lines, then labelled columns of one measurement."""

import re
from pathlib import Path

from ..._base._checks import listing
from .._files import Request, read_text
from .._guess._cells import numbers_under
from .._metadata._spectra import Spectra


def can_open(path: Path, start: bytes) -> bool:
    """Go by the suffix."""
    return bool(start) and path.suffix.lower() == ".sed"


def open_library(path: Path, request: Request) -> Spectra:
    """Read the column of reflectance, and none of the radiances that it was computed from."""
    text = read_text(path)
    if not (head := re.search(r"^Data:[ \t]*\n+(.*)\n", text, re.MULTILINE | re.IGNORECASE)):
        raise ValueError("it has no line 'Data:'; if it is truncated, copy it again")
    labels = [label.strip() for label in re.split(r"[\t;]| {2,}", head[1].strip())]
    table = numbers_under(text, head.end(), request.decimal)
    if len(labels) != len(table):
        raise ValueError(f"it labels {len(labels)} columns but holds {len(table)}; check it")
    channels = re.search(r"^Channels: *(\d{1,9})", text, re.MULTILINE | re.IGNORECASE)
    if channels and table.shape[1] < int(channels[1]):
        raise ValueError(
            f"it is truncated, with {table.shape[1]} of {channels[1]} values; copy it again"
        )
    ratios = [k for k, label in enumerate(labels) if re.match(r"refl|tgt\./ref", label, re.I)]
    if not ratios:
        raise ValueError(f"it holds {listing(labels)} but no reflectance; export it as reflectance")
    axis = next((k for k, label in enumerate(labels) if label.lower().startswith("w")), 0)
    bands = {"wavelengths": table[axis], "units": "nm"}
    scale = 100.0 if "%" in labels[ratios[-1]] else 1.0
    return Spectra(table[ratios[-1:]], [path.stem], bands, scale=scale)

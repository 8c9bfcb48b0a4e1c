"""ENVI's export of regions of interest: each region's name and size, then all their pixels."""

import re
from pathlib import Path

import numpy as np

from .._files import Request, read_text
from .._guess._cells import numbers_under
from .._metadata._spectra import Spectra

_POSITION = re.compile(r"\b(id|(file |map )?[xy]|lat|lon)\b", re.IGNORECASE)


def can_open(path: Path, start: bytes) -> bool:
    """Go by the first lines, in any encoding."""
    return bool(re.search(rb"; *(ENVI Output of|Number of) ROIs", start.replace(b"\0", b"")))


def open_library(path: Path, request: Request) -> Spectra:
    """Read each pixel as a spectrum, with its region's name as the class."""
    text = read_text(path)
    names = [name.strip(" ,\t") for name in re.findall(r"(?im)^; *ROI name:(.*)", text)]
    sizes = [int(size) for size in re.findall(r"(?im)^; *ROI npts: *(\d{1,9})", text)]
    header = re.search(r"(?im)^;?[ \t]*(id|file x|x)[ ,\t].*", text)
    if not header or len(names) != len(sizes) or not names:
        raise ValueError("it lacks the names or the columns of its ROIs; export them again")
    rows = re.sub(r"(?m)^;.*", "", text[: header.start()] + text[header.end() :]).replace(",", " ")
    values = numbers_under(rows, 0, ".")[len(_POSITION.findall(header[0])) :].T
    if len(values) != sum(sizes):
        raise ValueError(
            f"its ROIs have {sum(sizes)} pixels, but it lists {len(values)}; export them again"
        )
    if not values.size:
        raise ValueError("its ROIs list positions only; export them with the image's bands")
    return Spectra(values, columns={"class": np.repeat(names, sizes).tolist()})

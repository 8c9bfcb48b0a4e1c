"""The binary files of ASD spectrometers: a target, and from version 2 on its white reference."""

import re
import struct
from pathlib import Path

import numpy as np

from .._files import MAX_HEADER_BYTES, Request, check_size
from .._metadata._spectra import Spectra

_DATA = 484  # where the target starts
_TYPES = {0: "<f4", 1: "<i4", 2: "<f8"}
_REFLECTANCE = 1


def can_open(path: Path, start: bytes) -> bool:
    """Go by the suffix, or by the signature in files that are numbered, such as ``grass.003``."""
    signed = re.match(rb"(ASD|as[d2-9]).*\0", start, re.DOTALL) and path.suffix[1:].isdecimal()
    return bool(signed or (start and path.suffix.lower() == ".asd"))


def open_library(path: Path, request: Request) -> Spectra:
    """Divide the target by its reference."""
    check_size((path.stat().st_size,), 1, MAX_HEADER_BYTES, path.name)
    raw = path.read_bytes()
    if not re.match(rb"ASD|as[d2-9]", raw):
        raise ValueError("it does not start as an ASD file does; export it as text")
    try:
        first, step, code = struct.unpack_from("<ffB", raw, 191)
        (count,) = struct.unpack_from("<H", raw, 204)
        values = np.frombuffer(raw, _TYPES[code], count, _DATA)
        reference, end = None, _DATA + values.nbytes
        if not raw.startswith(b"ASD"):
            taken, length = struct.unpack_from("<H16xH", raw, end)
            reference = (
                np.frombuffer(raw, _TYPES[code], count, end + 20 + length) if taken else None
            )
    except (struct.error, KeyError, ValueError) as error:
        raise ValueError("it is truncated or damaged; copy it again") from error
    if not (count and 100 < first < 1e5 and 0 < step < 1e3):
        raise ValueError("its wavelengths are damaged; copy it again")
    if reference is not None and np.any(reference):
        with np.errstate(all="ignore"):  # where no light arrived, the value is missing
            values = values / reference
    elif raw[186] != _REFLECTANCE or not raw.startswith(b"ASD"):
        raise ValueError("it has no white reference, and so no reflectance; export it with one")
    bands = {"wavelengths": first + step * np.arange(count), "units": "nm"}
    return Spectra(values[None], [path.stem], bands, scale=1.0)

"""What a reader is asked for, text decoding, size limits, and errors that name their file."""

import codecs
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

MAX_HEADER_BYTES = 16 * 2**20
MAX_TEXT_BYTES = 512 * 2**20
MAX_LOADED_BYTES = 4 * 2**30
MAX_IMAGE_BYTES = 2**40
MAX_BANDS = 100_000

# No-break spaces, the typographic minus, and full-width digits and signs.
_PLAIN = {0xA0: " ", 0x202F: " ", 0x2212: "-"} | {0xFEE0 + ord(c): c for c in "0123456789.+-"}


def read_text(path: Path, limit: int = MAX_TEXT_BYTES) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or Windows-1252 text, with all line ends made alike."""
    check_size((path.stat().st_size,), 1, limit, path.name)
    raw = path.read_bytes()
    half = len(raw[:400]) // 2
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif raw[1:400:2].count(0) > 0.9 * half:
        encoding = "utf-16-le"
    elif raw[0:400:2].count(0) > 0.9 * half:
        encoding = "utf-16-be"
    else:
        encoding = "utf-8-sig"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    text = text.rstrip("\0\x1a")
    if "\0" in text or not text:
        raise ValueError(
            "it is binary data in no known format; an ENVI file needs its .hdr beside it, "
            "and a spreadsheet must be saved as CSV"
        )
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text if text.isascii() else text.translate(_PLAIN)


def check_size(shape: tuple[int, ...], itemsize: int, limit: int, what: str) -> None:
    """Refuse a size past `limit` bytes before anything is allocated for it."""
    size = math.prod(shape) * itemsize
    if size > limit:
        raise ValueError(
            f"{what} takes {size / 2**20:,.0f} MiB, past the limit of {limit // 2**20:,} MiB; "
            "check that the file is sound, or split it"
        )


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name in front of any ValueError raised while reading it."""
    if not path.exists():
        raise FileNotFoundError(f"{path}: no such file or folder; check the path")
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {' '.join(str(error).split())}") from error


@contextmanager
def parsing(what: str) -> Iterator[None]:
    """Turn a third-party parser's failure, of whatever type, into a ValueError."""
    try:
        yield
    except (ImportError, MemoryError, PermissionError):
        raise
    except Exception as error:
        cause = str(error.__cause__ or error)[:160]
        raise ValueError(
            f"it cannot be read as {what} ({cause}); if it is truncated or damaged, copy it again"
        ) from error


@dataclass(frozen=True)
class Request:
    """The keywords of `read_image` or `read_library`; `wavelengths` has been read already."""

    variable: str | None = None
    band_axis: int | None = None
    pixel_order: str | None = None
    class_column: str | None = None
    wavelengths: dict[str, Any] | None = None
    units: str | None = None
    scale: float | None = None
    spectra_in: str | None = None
    decimal: str | None = None
    keep_auxiliary: bool = False
    shared: dict[Path, Any] = field(default_factory=dict)  # what a folder's files all refer to

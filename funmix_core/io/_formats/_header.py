"""ENVI headers, which also lie beside other formats: their fields, data file and map."""

import math
import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

from ..._base._checks import listing
from ..._base._extras import require
from ..._call._labels._wavelengths import unit_in
from .._arrays._raster import Place, open_raster, place_of
from .._files import MAX_HEADER_BYTES, WrongKindError, parsing, read_text, read_xml
from .._metadata._fields import Fields, check_bands, merged, numbers, words
from ._tags import fields_in

RAW_SUFFIXES = {"", ".img", ".dat", ".raw", ".bin", ".bsq", ".bil", ".bip", ".sli", ".envi"}
_OTHER_SUFFIXES = {".hdr", ".csv", ".txt", ".xml", ".json", ".sta", ".png", ".jpg", ".qml", ".enp"}
_OTHER_SUFFIXES |= {".tsv", ".xlsx", ".prj", ".ovr", ".stx", ".properties"}
_FIELD = re.compile(r"^([^=;{}\n]*)=[ \t]*(?:\s*\{([^{}]*+(?:\{[^{}]*+\}[^{}]*+)*+)\}|(.*))", re.M)
_MAP_FIELDS = ("map info", "projection info", "coordinate system string", "geo points", "rpc info")


def wrong_side(side: str) -> WrongKindError:
    """Return the error for an image given as the library, or the other way round."""
    if side == "image":
        return WrongKindError("it is a spectral library, not an image; give it as the library")
    return WrongKindError("it is an image, not a spectral library; give it as the image")


def header_of(path: Path) -> Path | None:
    """Return `path` if it is a header, and else the header that lies beside it."""
    if path.suffix.lower() == ".hdr":
        return path
    if path.suffix.lower() in _OTHER_SUFFIXES or path.is_dir():
        return None
    names = (stem + suffix for stem in (path.name, path.stem) for suffix in (".hdr", ".HDR"))
    return next(filter(Path.is_file, map(path.with_name, names)), None)


def is_esri(header: Path) -> bool:
    """Tell the ``.hdr`` of an ESRI raster, which GDAL reads, from ENVI's."""
    with header.open("rb") as file:
        return bool(re.search(rb"^ *nrows +\d", file.read(1024), re.IGNORECASE | re.MULTILINE))


def files_beside(header: Path) -> list[Path]:
    """List the files that a header could describe: those of raw data if there are any."""
    stem = header.stem.lower()
    found = [p for p in sorted(header.parent.iterdir()) if stem in p.name.lower() and p.is_file()]
    found = [p for p in found if p.suffix.lower() not in _OTHER_SUFFIXES]
    named = [p for p in found if stem in (p.stem.lower(), p.name.lower())]
    packed = [p for p in found if p.suffix.lower() == ".gz" and Path(p.stem).stem.lower() == stem]
    named = [p for p in named if p.stem == header.stem] or named
    return [p for p in named if p.suffix.lower() in RAW_SUFFIXES] or named or packed


def data_of(header: Path) -> Path:
    """Find the data file beside a header. Any other path is returned as it is."""
    if header.suffix.lower() != ".hdr":
        return header
    if header.with_suffix("").is_file():
        return header.with_suffix("")
    if not (found := files_beside(header)):
        raise FileNotFoundError(f"{header}: its data file is missing; put it beside the header")
    if len(found) > 1:
        names = listing(p.name for p in found)
        raise ValueError(f"the header could belong to any of {names}; give the data file's path")
    return found[0]


def read(path: Path) -> Fields:
    """Parse a header in any encoding into lower-case fields; a list is the text in its braces."""
    text = read_text(path, MAX_HEADER_BYTES)
    if not re.search(r"^[ \t]*ENVI\b", text[:2000], re.IGNORECASE | re.MULTILINE):
        raise ValueError(f"{path.name} does not start with 'ENVI'; give an ENVI header")
    fields = {}
    for found in _FIELD.finditer(re.sub(r"^[ \t]*;.*", "", text, flags=re.MULTILINE)):
        key, listed = " ".join(found[1].lower().replace("_", " ").split()), found[2]
        value = (found[3].partition(";")[0] if listed is None else listed).strip()
        # Braces within a list are text only in a description; elsewhere one has been lost.
        if value.startswith("{") if listed is None else "{" in value and key != "description":
            raise ValueError(
                f"{path.name} cannot be read as an ENVI header, since the braces of '{key[:40]}' "
                "are not closed; close them, or if the file is truncated, copy it again"
            )
        fields[key] = value
    # Programs for FTIR state the unit only in the title of a plot's axis.
    title = words(fields.get("z plot titles", ""))[0]
    if unit_in(title) and not unit_in(fields.get("wavelength units")):
        fields["wavelength units"] = title
    return fields


def shape_of(fields: Fields) -> tuple[int, ...]:
    """Return the declared (rows, cols, bands)."""
    return tuple(integer(fields, key, least=1) for key in ("lines", "samples", "bands"))


def integer(fields: Fields, key: str, *, least: int, default: str = "") -> int:
    """Return a field that must be a whole number."""
    text = fields.get(key, default)
    if not re.fullmatch(r"\+?\d{1,18}(\.0*)?", text) or (value := int(text.split(".")[0])) < least:
        raise ValueError(
            f"the header's '{key}' is {text[:40] or 'missing'}; set it to a valid number"
        )
    return value


def with_gdal(fields: Fields, auxiliary: Path | None = None) -> tuple[Fields, Place]:
    """Add what GDAL makes of a header's map fields, and of the ``.aux.xml`` beside its data."""
    auxiliary = auxiliary if auxiliary and auxiliary.is_file() else None
    stated = {key: " ".join(fields[key].split()) for key in _MAP_FIELDS if key in fields}
    if not stated and not auxiliary:
        return fields, {}
    angle = 0.0
    if "map info" in stated:
        stated["map info"], angle = _unrotated(stated["map info"])
    # A small stand-in serves as well when the data is no raw file or the header is in UTF-16.
    check_bands(count := shape_of(fields)[2] if auxiliary else 1)
    lines = ["ENVI", "samples = 2", "lines = 2", f"bands = {count}", "data type = 1"]
    for key, value in stated.items():  # GDAL limits the length of a line
        lines.append(f"{key} = {{{value.replace(', ', f',{chr(10)}')}}}")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "place.hdr").write_text("\n".join(lines) + "\n", encoding="utf-8")
        (data := Path(folder, "place.img")).write_bytes(bytes(4 * count))
        if auxiliary:
            read_xml(auxiliary)
            shutil.copyfile(auxiliary, f"{data}.aux.xml")
        with parsing("a georeferenced image"), open_raster(data, "ENVI") as dataset:
            tags, place = (
                fields_in(dataset, dataset.indexes) if auxiliary else {},
                place_of(dataset),
            )
    if angle and "transform" in place:
        place["transform"] = _rotated(place["transform"], words(stated["map info"]), angle)
    if "gcps" in place and "geo points" in stated:
        place["crs"] = place["crs"] or require("rasterio", "io").CRS.from_epsg(4326)
    return merged(count, tags, fields), place


def _unrotated(info: str) -> tuple[str, float]:
    """Check a `map info`, and take out its rotation, which GDAL applies wrongly."""
    items = [re.sub(r"\s*=\s*", "=", item.strip()) for item in words(info)]
    turns = [item for item in items if item.lower().startswith("rotation=")]
    stated = items[1:7] + [turn.partition("=")[2] for turn in turns[:1]]
    values: Any = numbers({"map info": stated or ["0"]}, "map info", 6 + len(turns[:1]))
    if values is None or not math.isfinite(values.sum()) or not values[4:6].all():
        raise ValueError("the field 'map info' lacks a position or a pixel size; correct it")
    angle = float(values[6]) if turns else 0.0
    if abs(angle) == 180:  # as GDAL itself writes a map with south up
        return ", ".join(items), 0.0
    return ", ".join(item for item in items if item not in turns), angle


def _rotated(upright: Any, items: list[str], degrees: float) -> Any:
    """Turn a transform anticlockwise about the tie point."""
    col, row = float(items[1]) - 1, float(items[2]) - 1
    width, height = upright.a, -upright.e
    x, y = upright.c + col * width, upright.f - row * height
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    a, b, d, e = cos * width, sin * height, sin * width, -cos * height
    return type(upright)(a, b, x - a * col - b * row, d, e, y - d * col - e * row)

"""A CSV with a row for each feature, and its geometry in two columns of numbers or one of text."""

import json
import math
import re
from collections import Counter
from pathlib import Path
from typing import Any

from ...._base._checks import listing
from ...._base._extras import require
from ...._base._messages import DataWarning, warn
from ...._call._labels._band_names import band_key
from ..._files import WrongKindError, parsing, read_text
from ..._guess._cells import Row, is_missing, split_labels
from ..._metadata._spectra import role_of
from ._contents import DEGREES, Contents, as_number, in_degrees, named_crs, unused
from ._geojson import geometry_of

# These match a label that has been reduced to its words in lower case, with spaces between them.
_LONGITUDE, _LATITUDE = "lon|lng|long|longitude", "lat|latitude"
_AFFIX = "point|map|utm|gps|coord|coords|coordinate|m"
_USUAL_DEGREES = [rf"(decimal ?)?({x}) ?(dd|deg|wgs ?84)?" for x in (_LONGITUDE, _LATITUDE)]
_OTHER_DEGREES = [rf"(.* )?({x})( .*)?" for x in (_LONGITUDE, _LATITUDE)]
_X_Y = [rf"(({_AFFIX}) ?)*({x})( ?({_AFFIX}))*" for x in ("x|eastings?", "y|northings?")]
_CRS = r".*epsg.*|(crs|srs|srid|wkid|geodetic ?datum)( code| id)?"
_GEOMETRY_LABEL = r"wkt( ?geom)?|(the )?geom(etry)?"
# The start of a geometry as WKT, with PostGIS's prefix for its CRS, or as GeoJSON.
_GEOMETRY = re.compile(
    r"(SRID=(?P<srid>\d+);)?((MULTI|GEOMETRY)?(POINT|LINESTRING|POLYGON|COLLECTION)"
    r'[ ZM]*(\(\s*([-+.\d]+\s+[-+.\d]|[A-Z ]*\()|EMPTY))|\{.*"(coordinates|geometries)"',
    re.IGNORECASE | re.DOTALL,
)
_FIRST_LINES = (
    20  # The labels and a geometry are looked for in this many, which allows for a title.
)
_YEARS = range(1950, 2100)  # No spectrum lies wholly within these numbers of nm.


def read(file: Path, _: str | None) -> Contents:
    """Read the rows. A column that states the CRS counts for more than the coordinates' labels."""
    labels, lines, places = _table(split_labels(read_text(file)))
    if not places:
        raise WrongKindError(
            f"its columns {listing(labels)} hold no coordinates; name them lon and lat, x and y, "
            "or wkt"
        )
    rows = []
    for line, cells in lines:
        if any(cells[len(labels) :]):
            raise ValueError(f"line {line} has more cells than there are columns; check its commas")
        padded = cells + [""] * len(labels)
        rows.append({label: cell or None for label, cell in zip(labels, padded, strict=False)})
    codes = set()
    if len(places) == 1:
        found = (_GEOMETRY.match(row[places[0]] or "") for row in rows)
        codes = {x["srid"] for x in found if x and x["srid"]}
    for label in _matching(_CRS, labels)[:1]:
        codes |= {code for row in rows if not is_missing(code := row.pop(label) or "")}
    stated = list(map(named_crs, sorted(codes)))
    projected = bool(stated) and all(crs != DEGREES and crs.is_projected for crs in stated)
    # Tables often give each place twice, and the CRS of the pair that is in metres.
    metres = _pair(_X_Y, labels)
    if len(places) == 2 and metres and projected and all(x == stated[0] for x in stated):
        places = metres
    geometries = [_geometry(row, places, line) for row, (line, _) in zip(rows, lines, strict=True)]
    geojson = any((row[places[0]] or "").startswith("{") for row in rows)
    if (geojson or (len(places) == 2 and places != metres)) and in_degrees(geometries):
        if projected and not metres:
            cause = f"{listing(places)} are in degrees, though its CRS is {listing(sorted(codes))}"
            warn(f"{file}: {cause}, so they were taken to be on WGS 84", DataWarning)
        stated = stated if stated and not projected else [DEGREES]
    if any(crs != stated[0] for crs in stated):
        raise ValueError(f"its rows are in {listing(sorted(codes))}; bring them into one CRS")
    # A delimiter at the end of each line makes a column that has neither a label nor a value.
    unlabelled = [x for x in labels if x.startswith("column ") and not any(r.get(x) for r in rows)]
    rows = [{x: row[x] for x in row if x not in places and x not in unlabelled} for row in rows]
    return Contents(geometries, rows, stated[0] if stated else None)


def has_coordinates(file: Path) -> bool:
    """Tell whether some columns hold geometries or are labelled as coordinates."""
    return bool(_start(file)[2])


def has_bands(file: Path) -> bool:
    """Tell whether a column holds wavelengths, or at least three numeric ones are bands."""
    labels, lines, _ = _start(file)
    cells = dict(zip(labels, lines[0].cells if lines else (), strict=False))
    numbers = {label: x for label, cell in cells.items() if (x := as_number(cell)) is not None}
    named = [label for label in numbers if band_key(label)]
    # Whole numbers for red, green and blue alone are the colour in which a GIS draws the class.
    if all(band_key(x) in ("red", "green", "blue") and numbers[x] in range(256) for x in named):
        named = []
    series = Counter(
        re.sub(r"[\d.,]+", "#", label)
        for label in numbers
        if re.search(r"(?i)\d{3}|\d[.,]\d|^\W*\d+\W*$|(sample|band)\W*_?\d", label)
        and not any(int(year) in _YEARS for year in re.findall(r"(?<!\d)\d{4}(?!\d)", label))
    )
    return max([len(named), *series.values()]) >= 3 or "wavelengths" in map(role_of, labels)


def _start(file: Path) -> tuple[list[str], list[Row], list[str]]:
    lines = read_text(file).split("\n", _FIRST_LINES)[:_FIRST_LINES]
    return _table(split_labels("\n".join(lines)))


def _table(rows: list[Row]) -> tuple[list[str], list[Row], list[str]]:
    """Return distinct labels, the rows under them, and the one or two labels of the geometry."""
    # A title has one cell, and the labels have more unless the geometries are the only column.
    top = next((k for k, row in enumerate(rows[:_FIRST_LINES]) if sum(map(bool, row.cells)) > 1), 0)
    labels: list[str] = []
    for k, cell in enumerate(rows[top].cells if rows else ()):
        labels.append(unused(cell or f"column {k + 1}", labels))
    first = (zip(labels, row.cells, strict=False) for row in rows[top + 1 : _FIRST_LINES])
    shapes = [label for row in first for label, cell in row if _GEOMETRY.match(cell)]
    choices = (
        _matching(_GEOMETRY_LABEL, shapes)[:1],
        *(_pair(rules, labels) for rules in (_USUAL_DEGREES, _X_Y)),
        shapes[:1],
        _pair(_OTHER_DEGREES, labels, only=True),
        _matching(_GEOMETRY_LABEL, labels)[:1],
    )
    return labels, rows[top + 1 :], next(filter(None, choices), [])


def _pair(rules: list[str], labels: list[str], *, only: bool = False) -> list[str]:
    """Return the first label that matches each of two rules, or with `only` the only one."""
    x, y = (_matching(rule, labels) for rule in rules)
    return [x[0], y[0]] if x and y and x != y and not (only and len(x + y) > 2) else []


def _matching(rule: str, labels: list[str]) -> list[str]:
    """Return the labels whose words match a rule."""
    spaced = {x: re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", x[:100]) for x in labels}
    return [x for x in labels if re.fullmatch(rule, spaced[x].strip().lower())]


def _geometry(row: dict[str, Any], places: list[str], line: int) -> Any:
    shapely = require("shapely", "io")
    cells = [row[label] or "" for label in places]
    if any(map(is_missing, cells)):
        return None
    if len(cells) == 2:
        xy: list[Any] = list(map(as_number, cells))
        if None in xy:
            wrong = cells[xy.index(None)]
            raise ValueError(
                f"the coordinate {wrong!r} on line {line} is no number; write it in decimals, or "
                "delete that line"
            )
        return shapely.points(xy) if all(map(math.isfinite, xy)) else None
    with parsing(f"WKT or GeoJSON on line {line}", "correct it, or delete that line"):
        if cells[0].startswith("{"):
            return geometry_of(json.loads(cells[0]))
        return shapely.from_wkt(cells[0].rpartition(";")[2])

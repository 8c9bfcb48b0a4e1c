"""Points, lines and polygons with attributes: Shapefile, GeoPackage, GeoJSON, KML and CSV.

GDAL picks a driver by a file's contents, and some contents make it fetch from a server. So it gets
only a file that starts as a Shapefile or a GeoPackage does, or KML that was written anew here.
GeoJSON, whose ``crs`` may be a link that GDAL would follow, never reaches it.
"""

import io
import json
import math
import os
import re
import warnings
import zipfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from ..._base._checks import listing
from ..._base._extras import require
from .._files import (
    MAX_TEXT_BYTES,
    RefusalError,
    WrongKindError,
    check_size,
    naming,
    parsing,
    read_text,
    xml_elements,
)
from .._guess._cells import is_missing, split_labels

DEGREES = "OGC:CRS84"  # longitude and latitude on WGS 84

# The labels of a CSV's columns of coordinates, without punctuation and in lower case.
_LONGITUDE_LATITUDE = (r"lo?n(g|gitude)?(dd|deg|wgs84)?", r"lat(itude)?(dd|deg|wgs84)?")
_X_Y = (
    r"(point|map|utm)?x(coord(inate)?)?|eastings?",
    r"(point|map|utm)?y(coord(inate)?)?|northings?",
)
_WKT, _CRS = r"wkt(geom)?|geom(etry)?", r"epsg|crs|srid"
_NAME = re.compile(r"(.*[\W_])?(name|id)|plot|site|field|zone|district", re.IGNORECASE)
# GDAL gives each KML placemark these attributes, which say how to draw it.
_OF_DRAWING = ("altitudeMode", "tessellate", "extrude", "visibility", "drawOrder", "icon")


@dataclass(frozen=True, eq=False)
class Features:
    """The n features of a vector file.

    Attributes
    ----------
    geometries : ndarray of shapely.Geometry, shape (n,)
        None for a feature that has none.
    attributes : dict of str to list
        Each attribute's n values, with None for a missing one. Those of a CSV are text.
    crs : rasterio.crs.CRS, str or None
        Coordinate reference system; None if the file does not say.
    source : str
        What messages call the file.
    """

    geometries: NDArray[Any]
    attributes: dict[str, list[Any]]
    crs: Any = None
    source: str = "the layer"

    def names(self) -> list[str]:
        """Name each feature by an attribute such as ``name`` or ``id``, or by its number from 1."""
        labels = sorted(filter(_NAME.fullmatch, self.attributes), key=lambda x: "id" in x.lower())
        for values in map(self.attributes.__getitem__, labels):
            if None not in values and len(set(names := list(map(str, values)))) == len(values):
                return names
        return [f"no. {k + 1}" for k in range(len(self.geometries))]


def read_features(path: str | os.PathLike[str]) -> Features:
    """Read a local Shapefile, GeoPackage, GeoJSON, KML or KMZ file, or a CSV with coordinates.

    Parameters
    ----------
    path : path-like
        The file. One layer of a GeoPackage that has several is ``"file.gpkg:layer"``. A CSV has
        columns such as ``lon`` and ``lat``, ``x`` and ``y``, or ``wkt``, and may have ``epsg``.

    Returns
    -------
    Features
        At least one. In KML, each has the name of its folder as the attribute ``folder``.

    Raises
    ------
    OSError
        If the file is missing or cannot be read.
    ValueError
        If it is of another kind, damaged or empty.
    """
    file, layer = _file_and_layer(path)
    with naming(file):
        kind = file.suffix.lower()
        if not file.is_file() or kind not in _READERS:
            raise WrongKindError(
                "it is no Shapefile, GeoPackage, GeoJSON, KML or CSV file; save it as one of these"
            )
        geometries, rows, crs = _READERS[kind](file, layer)
        if not rows:
            raise ValueError("its layer is empty; draw the features, and save the edits")
    names = dict.fromkeys(name for row in rows for name in row)
    attributes = {name: [row.get(name) for row in rows] for name in names}
    return Features(np.array(geometries, object), attributes, crs, os.fspath(path))


def has_features(path: str | os.PathLike[str]) -> bool:
    """Tell a file for `read_features` from a raster, or from a table without coordinates."""
    file, _ = _file_and_layer(path)
    kind = file.suffix.lower()
    if not file.is_file() or kind not in _READERS:
        return False
    with naming(file):
        if kind == ".csv":
            rows = split_labels("\n".join(read_text(file).split("\n", 2)[:2]))
            return bool(rows and _coordinate_columns(rows[0].cells))
        return kind != ".gpkg" or bool(_layers(file))


def as_number(value: Any) -> float | None:
    """Return an attribute as a number: NaN if it is missing, and None if it is other text."""
    if value is None or is_missing(str(value).strip()):
        return math.nan
    try:
        return float(str(value).rstrip("% ").replace(",", "."))
    except ValueError:
        return None


def in_degrees(geometries: Any) -> bool:
    """Tell whether all coordinates could be longitude and latitude."""
    return bool((np.abs(require("shapely", "io").get_coordinates(geometries)) <= (360, 90)).all())


# A reader takes the file and the layer, and gives the geometries, a row for each, and the CRS.
_Contents = tuple[Any, list[dict[str, Any]], Any]


def _file_and_layer(path: str | os.PathLike[str]) -> tuple[Path, str | None]:
    named = re.fullmatch(r"(.*\.gpkg):(.+)", os.fspath(path), re.IGNORECASE)
    return (Path(named[1]), named[2]) if named and not Path(path).exists() else (Path(path), None)


def _shapefile(file: Path, _: str | None) -> _Contents:
    name = _for_gdal(file, "a Shapefile", rb"\x00\x00\x27\x0a")
    if not any(file.with_suffix(suffix).exists() for suffix in (".shx", ".SHX")):
        raise ValueError("a Shapefile is several files; put its .shx, .dbf and .prj beside it")
    with parsing("a Shapefile"):
        if not any(file.with_suffix(suffix).exists() for suffix in (".cpg", ".CPG")):
            with suppress(UnicodeDecodeError):  # GDAL would take undeclared text for Latin-1
                return _through_gdal(name, None, encoding="UTF-8")
        return _through_gdal(name, None)


def _geopackage(file: Path, layer: str | None) -> _Contents:
    layers = _layers(file)
    if not layers:
        raise WrongKindError("it has no layer of points or polygons; give a file that has")
    if layer not in layers and (layer is not None or len(layers) > 1):
        raise ValueError(f"it has the layers {listing(layers, 20)}; give one as {file}:{layers[0]}")
    with parsing("a GeoPackage"):
        return _through_gdal(str(file.absolute()), layer or layers[0])


def _layers(file: Path) -> list[str]:
    """Name the layers of a GeoPackage that have geometry."""
    name = _for_gdal(file, "a GeoPackage", rb"SQLite format 3\x00.{52}GP")
    pyogrio = require("pyogrio", "io")
    with parsing("a GeoPackage"):
        try:
            return [str(layer) for layer, kind in pyogrio.list_layers(name) if kind]
        except pyogrio.errors.DataSourceError as error:
            if "not recognized" in str(error):  # it holds only rasters
                return []
            raise


def _for_gdal(file: Path, kind: str, signature: bytes) -> str:
    """Return the name under which GDAL opens this file, and as this kind."""
    with file.open("rb") as opened:
        if not re.match(signature, opened.read(100), re.DOTALL):
            raise ValueError(f"it is not {kind}, whatever its name says; export it again")
    name = str(file.absolute())
    if require("pyogrio.util", "io").vsi_path(name) != name:
        raise ValueError("GDAL takes a ! or ; in a path for something else; rename it")
    return name


def _through_gdal(source: str | bytes, layer: str | int | None, **options: Any) -> _Contents:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Measured .M. geometry")
        about, _, wkb, columns = require("pyogrio.raw", "io").read(
            source, layer=layer, force_2d=True, datetime_as_string=True, **options
        )
    rows: list[dict[str, Any]] = [{} for _ in wkb]
    for name, dtype, column in zip(about["fields"], about["dtypes"], columns, strict=True):
        # Whole numbers arrive as floats if some are missing.
        cast = int if str(dtype).startswith("int") else None
        for row, value in zip(rows, column.tolist(), strict=True):
            missing = value is None or (isinstance(value, float) and math.isnan(value))
            row[str(name)] = None if missing else cast(value) if cast else value
    crs = about["crs"]
    if crs is not None and not re.match(r'\w+\["Undefined', crs):
        crs = _crs(crs) if crs.startswith("EPSG:") else require("rasterio", "io").CRS.from_wkt(crs)
    else:
        crs = None
    return require("shapely", "io").from_wkb(wkb, on_invalid="fix"), rows, crs


def _kml(file: Path, _: str | None) -> _Contents:
    with parsing("KML"):
        if file.suffix.lower() == ".kmz":
            with zipfile.ZipFile(file) as archive:
                entry = next(e for e in archive.infolist() if e.filename.lower().endswith(".kml"))
                check_size((entry.file_size,), 1, MAX_TEXT_BYTES, entry.filename)
                content = archive.read(entry)
        else:
            content = file.read_bytes()
        for root in xml_elements(io.BytesIO(content), file.name):
            root.tag = root.tag.rpartition("}")[2]
        # One flat document, without the links and the styles.
        document = ElementTree.Element("Document")
        ElementTree.SubElement(document, "name")
        document.extend(root.iter("Schema"))
        for parent in root.iter():
            for placemark in parent.findall("Placemark"):
                placemark[:] = [part for part in placemark if "style" not in part.tag.lower()]
                document.append(placemark)
                _name_folder(placemark, parent.findtext("name") if parent.tag == "Folder" else None)
        if document.find("Placemark") is None:
            return [], [], None
        text = ElementTree.tostring(document, "unicode")
        flat = f'<kml xmlns="http://www.opengis.net/kml/2.2">{text}</kml>'
        geometries, rows, crs = _through_gdal(flat.encode(), 0)
    used = {name for row in rows for name, value in row.items() if value not in (None, "")}
    used -= set(_OF_DRAWING)
    return geometries, [{k: v for k, v in row.items() if k in used} for row in rows], crs


def _name_folder(placemark: Any, name: str | None) -> None:
    if name:
        data = placemark.find("ExtendedData")
        data = ElementTree.SubElement(placemark, "ExtendedData") if data is None else data
        entry = ElementTree.SubElement(data, "Data", name="folder")
        ElementTree.SubElement(entry, "value").text = name


def _geojson(file: Path, _: str | None) -> _Contents:
    shape = require("shapely.geometry", "io").shape
    text = read_text(file)
    with parsing("GeoJSON"):
        content = json.loads(text)
        items = content.get("features", [content])
        shapes = [item.get("geometry", item) for item in items]
        geometries = [shape(geometry) if geometry else None for geometry in shapes]
        rows = [dict(item.get("properties") or {}) for item in items]
        if stated := content.get("crs"):
            return geometries, rows, _crs(stated["properties"].get("name", "a link"))
    # The standard prescribes degrees, but programs write their own coordinates too.
    return geometries, rows, DEGREES if in_degrees(geometries) else None


def _csv(file: Path, _: str | None) -> _Contents:
    labels, *lines = [row.cells for row in split_labels(read_text(file))] or [[]]
    if not (places := _coordinate_columns(labels)):
        raise WrongKindError(
            f"its columns {listing(labels, 12)} hold no coordinates; name them lon and lat, "
            "x and y, or wkt"
        )
    rows = [
        {
            label: cell or None
            for label, cell in zip(labels, cells + [""] * len(labels), strict=False)
        }
        for cells in lines
    ]
    shapely = require("shapely", "io")
    cells = [[row.pop(label) for label in places] for row in rows]
    if len(places) == 1:
        with parsing("a table of WKT"):
            geometries = shapely.from_wkt(np.array([text for (text,) in cells], object))
    else:
        if wrong := [cell for pair in cells for cell in pair if as_number(cell) is None]:
            raise ValueError(f"the coordinate {wrong[0]!r} is no number; write it in decimals")
        xy = np.array([list(map(as_number, pair)) for pair in cells], float).reshape(-1, 2)
        geometries = np.where(np.isfinite(xy).all(axis=1), shapely.points(xy), np.array(None))
    if _column(_LONGITUDE_LATITUDE[0], places) and in_degrees(geometries):
        return geometries, rows, DEGREES
    label = _column(_CRS, labels)
    codes = {row.pop(label) for row in rows} - {None} if label else set()
    if len(codes) > 1:
        raise ValueError(f"its rows differ in {label}; bring them into one CRS")
    return geometries, rows, _crs(str(codes.pop())) if codes else None


def _coordinate_columns(labels: list[str]) -> list[str]:
    for patterns in ((_WKT,), _LONGITUDE_LATITUDE, _X_Y):
        if all(found := [_column(pattern, labels) for pattern in patterns]):
            return found
    return []


def _column(pattern: str, labels: list[str]) -> str:
    return next((x for x in labels if re.fullmatch(pattern, re.sub(r"[\W_]", "", x.lower()))), "")


def _crs(name: str) -> Any:
    """Return the CRS of a code. Any other text could make GDAL open a file or an address."""
    if name.upper().endswith("CRS84"):
        return DEGREES
    if not (code := re.fullmatch(r"(?:.*(EPSG|ESRI)[:/][\d.]*?[:/]?)?(\d+)", name, re.IGNORECASE)):
        raise RefusalError(f"its CRS is {name[:80]}; give a code, such as EPSG:32633")
    return require("rasterio", "io").CRS.from_authority((code[1] or "EPSG").upper(), code[2])


_READERS = {
    ".shp": _shapefile,
    ".gpkg": _geopackage,
    ".geojson": _geojson,
    ".json": _geojson,
    ".kml": _kml,
    ".kmz": _kml,
    ".csv": _csv,
}

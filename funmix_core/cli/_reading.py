"""The options that say how to read and match the files, and the reading itself."""

import argparse
import re
from typing import Any

from funmix_core import gis
from funmix_core.cli._common import option
from funmix_core.io import (
    Image,
    Library,
    Matched,
    match,
    read_library,
    read_series,
)

_OF_IMAGE = "image_units image_wavelengths band_axis pixel_order keep_clouds"
_OF_SPECTRA = ("spectra_in", "wavelengths", "library_units", "library_scale")
_NUMBER = r"\s*(\d+\.?\d*|\.\d+)\s*"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options for the bands, the image and the library."""
    add = parser.add_argument_group("bands").add_argument
    for name, verb, example in (
        ("keep", "use only", "400-1300,2000-2450"),
        ("drop", "leave out", "1340-1460,2005"),
    ):
        add(
            f"--{name}-bands",
            type=_ranges,
            action="extend",
            metavar="RANGES",
            help=f"{verb} these ranges or single bands, such as {example}; they are in nm, or band "
            "numbers from 1 if the image has no wavelengths",
        )
    add(
        "--keep-bad-bands",
        action="store_true",
        help="keep the bands that are marked as bad, constant, or absorbed by water vapour",
    )
    add(
        "--resampling",
        choices=("auto", "linear", "none"),
        default="auto",
        help="how the library is resampled to the image's bands; default: auto",
    )
    add(
        "--min-coverage",
        type=float,
        metavar="FRACTION",
        help="keep a band if this fraction of the library's spectra has a value in it, and drop "
        "the spectra that lack a kept band; 1 keeps all spectra, and 0 all bands",
    )

    image, library = (parser.add_argument_group(f"reading the {s}") for s in ("image", "library"))
    parts = {"image": "array, dataset, quantity or page to read; for Sentinel-2, 10m, 20m or 60m"}
    parts["library"] = "array, dataset or sheet to read"
    for side, group in (("image", image), ("library", library)):
        add = group.add_argument
        add(f"--{side}-variable", metavar="NAME", help=f"the {parts[side]}")
        add(
            f"--{side}-units",
            metavar="UNIT",
            help="the unit of its wavelengths: nm, um, mm, m, angstrom or cm-1",
        )
        add(
            f"--{side}-scale",
            type=float,
            metavar="X",
            help="the stored value that means a reflectance of 1, such as 10000",
        )
    add = image.add_argument
    add(
        "--image-offset",
        type=float,
        metavar="X",
        help="the reflectance to add after dividing by the scale, such as -0.1",
    )
    add(
        "--image-wavelengths",
        type=_centres,
        metavar="FILE",
        help="a text file or ENVI header with its band centres, or a list such as 490,560,665",
    )
    add("--keep-clouds", action="store_true", help="do not use the product's own cloud mask")
    add(
        "--nodata",
        type=float,
        metavar="X",
        help="the stored value of missing pixels, or nan for none; write a negative one as "
        "--nodata=-1e34",
    )
    add(
        "--band-axis",
        type=int,
        metavar="AXIS",
        help="the axis of an array or of TIFF pages that has the bands, counted from 0",
    )
    add(
        "--pixel-order",
        choices=("rows", "columns"),
        help="whether a flattened image lists its pixels row by row or column by column",
    )
    add = library.add_argument
    add(
        "--class-column",
        metavar="NAME",
        help="the column or attribute that gives the classes, or none",
    )
    add("--wavelengths", metavar="FILE", help="a text file or ENVI header with its band centres")
    add(
        "--spectra-in",
        choices=("rows", "columns"),
        help="whether each spectrum of a table is a row or a column",
    )
    add("--decimal", choices=(".", ","), metavar="MARK", help="a table's decimal mark: . or ,")
    add("--keep-auxiliary", action="store_true", help="keep error bars, and spectra with no class")


def _ranges(text: str) -> list[tuple[float, float]]:
    ranges = []
    for part in text.split(","):
        if not (found := re.fullmatch(f"{_NUMBER}(?:[-–:]{_NUMBER})?", part)):
            raise argparse.ArgumentTypeError(f"{part!r} is no range; write it as 1340-1460")
        ranges.append((float(found[1]), float(found[2] or found[1])))
    return ranges


def _centres(text: str) -> str | list[float]:
    listed = re.fullmatch(f"{_NUMBER}(,{_NUMBER})+", text)
    return [float(part) for part in text.split(",")] if listed else text


def series_at(path: str, arguments: argparse.Namespace) -> dict[str, Image]:
    """Read each date of an image as the options ask."""
    return read_series(path, variable=arguments.image_variable, **_given(arguments, _OF_IMAGE))


def library_at(path: str, arguments: argparse.Namespace) -> Library | gis.Features:
    """Read a library as the options ask, or the labelled features that stand for one."""
    options = _given(arguments, "class_column wavelengths library_units library_scale")
    options |= _given(arguments, "spectra_in decimal keep_auxiliary")
    # A CSV may have coordinates beside its spectra, and a flag about spectra says that it has.
    of_spectra = any(options[name] for name in _OF_SPECTRA) and path.lower().endswith(".csv")
    if not of_spectra and gis.is_training_layer(path):
        return gis.read_features(path)
    return read_library(path, variable=arguments.library_variable, **options)


def sampled(
    training: gis.Features, image: Image, scene: Matched, valid: Any, arguments: argparse.Namespace
) -> Library:
    """Return the library of the pixels under labelled features."""
    column = arguments.class_column
    library = gis.sample_library(training, image, scene, class_column=column, valid=valid)
    if len(classes := set(library.classes or ())) < 2:
        raise ValueError(
            f"{training.source} gives only the class {classes.pop()}, which would cover every "
            f"pixel; mark the scene's other materials too, or pass another {option('class_column')}"
        )
    return library


def matched(image: Image, library: Library | None, arguments: argparse.Namespace) -> Matched:
    """Match the two as the options ask."""
    options = _given(arguments, "image_scale image_offset nodata keep_bands drop_bands")
    options |= _given(arguments, "keep_bad_bands resampling min_coverage")
    return match(image, library, **options)


def _given(arguments: argparse.Namespace, names: str) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in names.split()}

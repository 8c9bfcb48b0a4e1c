"""The options of ``funmix unmix``."""

import argparse
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from funmix_core.cli import _reading
from funmix_core.cli._common import add_placement
from funmix_core.cli._unmix._plan import TITLES

EXAMPLES = """\
Fractional cover, from a library that has spectra of each class:
  funmix unmix scene.tif library.csv -o cover
FaSUn with 3 endmembers, as the best of 4 starts:
  funmix unmix scene.tif library.csv -r 3 --n-init 4 -o fasun
A mineral map:
  funmix unmix rocks.tif minerals.csv --method minerals -o minerals
Zonal statistics of two Sentinel-2 dates, without clouds and their shadows:
  funmix unmix may.tif june.tif training.gpkg --zones fields.shp -o series \\
    --mask may_scl.tif --mask june_scl.tif --mask-values 3,8-10 --invert-mask
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's options."""
    parser.allow_abbrev = False  # or a new flag could break a script
    parser.usage = "%(prog)s IMAGE [IMAGE ...] LIBRARY -o DIR [options]"
    add = parser.add_argument
    add(
        "paths",
        nargs="+",
        metavar="IMAGE, LIBRARY",
        help="an image is a raster, a sensor product's folder or a table of spectra, and several "
        "make a time series; the library comes last, and is a file or folder of spectra, or a "
        "vector file of training polygons or points",
    )
    add(
        "-r",
        "--n-endmembers",
        type=_count,
        metavar="N",
        help="fit this many endmembers, or auto to estimate their number",
    )
    add("-o", "--output", required=True, metavar="DIR", help="the folder for the results")
    add("--overwrite", action="store_true", help="replace earlier results in that folder")
    add(
        "--library-from-image",
        action="store_true",
        help="give no library, and use the image's purest pixels, in -r unnamed classes",
    )
    add_placement(parser)
    add("--scheduler", metavar="ADDRESS", help="work on the running Dask cluster at this address")

    add = parser.add_argument_group(
        "vector files (Shapefile, GeoPackage, GeoJSON, KML or CSV) and masks"
    ).add_argument
    add(
        "--zones",
        metavar="FILE",
        help="write zonal statistics for these polygons to zones.csv; not with --method minerals",
    )
    add(
        "--plots",
        metavar="FILE",
        help="validate and correct fractional cover with these field plots",
    )
    add(
        "--mask",
        action="append",
        metavar="FILE",
        help="use only the pixels that this file marks: those in its polygons, or where its raster "
        "is not zero; give it once, or once for each image",
    )
    add(
        "--mask-values",
        type=_mask_values,
        metavar="LIST",
        help="the raster's classes or bits that mark a pixel, such as 3,8-10 or bit1,bit3",
    )
    add("--invert-mask", action="store_true", help="leave the marked pixels out, as for clouds")

    add = parser.add_argument_group("the method").add_argument
    add(
        "--method",
        choices=tuple(TITLES),
        help="cover maps the fractions of classes, minerals identifies minerals, fcls maps every "
        "library spectrum, and the others fit a few endmembers; default: cover if the library is "
        "small or has several spectra of each class, and otherwise fasun, with a mineral map too "
        "if the library is of minerals",
    )
    add(
        "--only",
        type=lambda text: text.split(","),
        action="extend",
        metavar="NAMES",
        help="the only minerals that may be identified, such as alunite,kaolinite",
    )
    add(
        "--shift",
        type=_shift,
        metavar="NM",
        help="for mineral mapping, add this to the image's wavelengths; default: auto",
    )
    add(
        "--intimate",
        action=argparse.BooleanOptionalAction,
        help="whether cover assumes intimate mixing, as in powders, and unmixes in albedo; "
        "default: only if that fits the scene far better",
    )

    add = parser.add_argument_group("the fit of endmembers (fasun, suns and misisun)").add_argument
    add(
        "--sparsity",
        type=float,
        metavar="X",
        help="the weight of the l1 penalty of suns; default: 0.01",
    )
    add(
        "--shrinkage",
        type=float,
        metavar="X",
        help="the weight of the penalty of misisun; default: 1e-5",
    )
    add(
        "--solver",
        choices=("accelerated", "paper"),
        default="accelerated",
        help="accelerated (default) is variable projection, and paper is the paper's ADMM",
    )
    add(
        "--n-init",
        type=int,
        default=1,
        metavar="N",
        help="take the best of N starts, and report the maps that differ among equally good fits",
    )
    add("--max-iter", type=int, metavar="N", help="the largest number of iterations")
    add("--tol", type=float, metavar="X", help="the stationarity at which to stop")
    add(
        "--normalize",
        choices=("brightness",),
        help="scale all spectra to unit norm, which discounts shade and slope",
    )
    add(
        "--smooth",
        action="store_const",
        const=1.0,
        help="denoise the abundance maps by total variation",
    )
    add(
        "--smooth-strength",
        dest="smooth",
        type=float,
        metavar="X",
        help="do so with X times the usual strength",
    )
    add(
        "--identify",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="replace an endmember by one library spectrum if that fits as well (on by default)",
    )

    _reading.add_arguments(parser)


@contextmanager
def noting_wildcards(arguments: argparse.Namespace) -> Iterator[None]:
    """Name the cause if a wildcard after a flag for one file has put others among the paths.

    Files that are named alike but for their digits are refused at once. Others of the same format
    may be meant as images or the library, so they are mentioned only if the run fails.
    """
    fixes = {"--mask": "repeat --mask before each mask"}
    fixes |= dict.fromkeys(("--zones", "--plots"), "merge the files into one")
    words, cause = arguments.words, ""
    for flag, value, after in zip(words, words[1:], words[2:], strict=False):
        if flag in fixes and after in arguments.paths and Path(after).suffix == Path(value).suffix:
            cause = (
                f"{flag} takes one file, so {after} counts as an image or the library; "
                f"{fixes[flag]}, or if that is meant, put it before the flags"
            )
            if re.sub(r"\d+", "0", after) == re.sub(r"\d+", "0", value):
                raise ValueError(cause)
    try:
        yield
    except ValueError as error:
        if not cause:
            raise
        raise ValueError(f"{error}. Note that {cause}") from error


def _mask_values(text: str) -> dict[str, list[int]]:
    """Return the `values` and the `bits` that `gis.read_mask` takes."""
    picked: dict[str, list[int]] = {"values": [], "bits": []}
    for part in text.split(","):
        found = re.fullmatch(r"(bits?[ :]?)?(-?\d{1,10})(?:-(\d{1,10}))?", part.strip().lower())
        span = range(int(found[2]), int(found[3] or found[2]) + 1) if found else ()
        if not found or not 0 < len(span) <= 2**16 or (picked["bits"] and not found[1]):
            raise argparse.ArgumentTypeError(
                f"{part!r} is unclear; write classes as 4,5,8-10, and then bits as bit1,bit3"
            )
        picked["bits" if found[1] else "values"] += span
    return picked


def _shift(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number of nm nor auto") from None


def _count(text: str) -> int | str:
    try:
        return text if text == "auto" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a whole number nor auto") from None

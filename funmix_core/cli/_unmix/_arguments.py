"""The options of ``funmix unmix``."""

import argparse

from funmix_core.cli import _reading
from funmix_core.cli._common import add_placement
from funmix_core.cli._unmix._plan import TITLES


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's options."""
    parser.allow_abbrev = False  # or a new flag could break a script
    parser.usage = "%(prog)s IMAGE LIBRARY -o DIR [options]"
    add = parser.add_argument
    add("image", metavar="IMAGE", help="a scene's file, or a product's folder")
    add("library", metavar="LIBRARY", nargs="?", help="a file or a folder of spectra")
    add("-r", "--n-endmembers", type=_count, metavar="N", help="fit this many materials, or auto")
    add("-o", "--output", required=True, metavar="DIR", help="folder for the results")
    add("--overwrite", action="store_true", help="replace earlier results in that folder")
    add("--library-from-image", action="store_true", help="use its purest pixels as the library")
    add("--mask", metavar="FILE", help="use only where this raster is not zero, or these polygons")
    add("--invert-mask", action="store_true", help="leave those pixels out instead, as for clouds")
    add_placement(parser)
    add("--scheduler", metavar="ADDRESS", help="work on this running Dask cluster")

    add = parser.add_argument_group("the fit").add_argument
    add(
        "--method",
        choices=tuple(TITLES),
        help="default: cover for a library with classes, else fasun; minerals too if it has those",
    )
    add(
        "--only",
        type=lambda text: text.split(","),
        action="extend",
        metavar="NAMES",
        help="the minerals that may be named, as alunite,kaolinite",
    )
    add("--shift", type=float, metavar="NM", help="add to the wavelengths, to name minerals")
    add("--sparsity", type=float, metavar="X", help="penalty of suns")
    add("--shrinkage", type=float, metavar="X", help="penalty of misisun")
    add(
        "--solver",
        choices=("accelerated", "paper"),
        default="accelerated",
        help="default: accelerated",
    )
    add("--max-iter", type=int, metavar="N", help="most iterations")
    add("--tol", type=float, metavar="X", help="stationarity at which to stop")
    add("--normalize", choices=("brightness",), help="discount shade and slope")
    add("--smooth", action="store_const", const=1.0, help="average noise out of the abundances")
    add(
        "--smooth-strength",
        dest="smooth",
        type=float,
        metavar="X",
        help="the same, X times as much",
    )
    add(
        "--identify",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="replace each endmember that one library spectrum explains by it (on by default)",
    )

    _reading.add_arguments(parser)


def _count(text: str) -> int | str:
    try:
        return text if text == "auto" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a whole number nor auto") from None

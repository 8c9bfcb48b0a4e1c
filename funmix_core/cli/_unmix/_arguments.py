"""The options of ``funmix unmix``."""

import argparse

from funmix_core.cli import _reading
from funmix_core.cli._common import add_placement


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's options."""
    parser.allow_abbrev = False  # or a new flag could break a script
    parser.usage = "%(prog)s IMAGE LIBRARY -r N -o DIR [options]"
    add = parser.add_argument
    add("image", metavar="IMAGE", help="an ENVI, GeoTIFF, MATLAB or NumPy scene")
    add("library", metavar="LIBRARY", help="a file or a folder of spectra")
    add("-r", "--n-endmembers", type=int, required=True, metavar="N", help="number of materials")
    add("-o", "--output", required=True, metavar="DIR", help="folder for the results")
    add("--overwrite", action="store_true", help="replace earlier results in that folder")
    add_placement(parser)
    add("--scheduler", metavar="ADDRESS", help="work on this running Dask cluster")

    add = parser.add_argument_group("the fit").add_argument
    add("--method", choices=("fasun", "suns", "misisun"), default="fasun", help="default: fasun")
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
    add(
        "--identify",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="replace each endmember that one library spectrum explains by it (on by default)",
    )

    _reading.add_arguments(parser)

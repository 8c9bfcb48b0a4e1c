"""The options of ``funmix unmix``."""

import argparse
import re

from funmix_core.cli._common import add_placement

_NUMBER = r"\s*(\d+\.?\d*|\.\d+)\s*"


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

    add = parser.add_argument_group("bands").add_argument
    for name, verb in (("keep", "use only"), ("drop", "leave out")):
        add(
            f"--{name}-bands",
            type=_ranges,
            action="extend",
            metavar="RANGES",
            help=f"{verb} these, as 1340-1460,1790-1960: nm, or band numbers without wavelengths",
        )
    add("--keep-bad-bands", action="store_true", help="use bands marked as bad or constant")
    add("--resampling", choices=("auto", "linear", "none"), default="auto", help="of the library")
    add(
        "--min-coverage",
        type=float,
        metavar="SHARE",
        help="keep a band if this share of the spectra has it: 1 keeps all spectra, 0 all bands",
    )

    image, library = (parser.add_argument_group(f"reading the {s}") for s in ("image", "library"))
    for side, group in (("image", image), ("library", library)):
        add = group.add_argument
        add(f"--{side}-variable", metavar="NAME", help="its array in a .mat or .npz file")
        add(f"--{side}-units", metavar="UNIT", help="nm, um, mm, m, angstrom or cm-1")
        add(f"--{side}-scale", type=float, metavar="X", help="stored value that means 1, as 10000")
    add = image.add_argument
    add("--nodata", type=float, metavar="X", help="stored value of missing pixels; nan for none")
    add("--band-axis", type=int, metavar="AXIS", help="of a MATLAB or NumPy array, from 0")
    add("--pixel-order", choices=("rows", "columns"), help="how a list of pixels runs")
    add = library.add_argument
    add("--class-column", metavar="NAME", help="attribute that gives the classes, or none")
    add("--wavelengths", metavar="FILE", help="text file or ENVI header with its band centres")
    add("--spectra-in", choices=("rows", "columns"), help="how a table holds its spectra")
    add("--decimal", choices=(".", ","), metavar="MARK", help="decimal mark: . or ,")
    add("--keep-auxiliary", action="store_true", help="keep records named as error bars and such")


def _ranges(text: str) -> list[tuple[float, float]]:
    ranges = []
    for part in text.split(","):
        if not (found := re.fullmatch(f"{_NUMBER}(?:[-–:]{_NUMBER})?", part)):
            raise argparse.ArgumentTypeError(f"{part!r} is no range; write it as 1340-1460")
        ranges.append((float(found[1]), float(found[2] or found[1])))
    return ranges

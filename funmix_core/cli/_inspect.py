"""Show how an image and a library would be read and matched, without unmixing."""

import argparse
import math
import tempfile
import warnings
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from funmix_core import gis
from funmix_core.cli import _reading
from funmix_core.cli._common import listing, option, plain, require, say
from funmix_core.cli._images import images_at
from funmix_core.io import Decision, Image, Library, Matched, WrongKindError

EXAMPLES = """\
Show an image's size, bands, calibration and map projection:
  funmix inspect scene.tif
Check that a library has the image's bands and scale, and draw both:
  funmix inspect scene.tif library.csv --preview preview.png
Count the pixels that each class of training polygons gets:
  funmix inspect scene.tif training.gpkg
"""

_SIDE = 600  # of the preview's picture, in pixels at most
_MOST_SPECTRA = 200


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's options."""
    parser.allow_abbrev = False
    parser.usage = "%(prog)s FILE [LIBRARY] [options]"
    add = parser.add_argument
    add("file", metavar="FILE", help="an image, a product's folder, a library, or a vector file")
    add("library", metavar="LIBRARY", nargs="?", help="a library, or training polygons or points")
    add("--preview", metavar="PICTURE", help="draw the scene and the spectra in this .png")
    add("--overwrite", action="store_true", help="replace that picture if it exists")
    _reading.add_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    """Print each part as soon as it is known, so that a later refusal does not hide it."""
    if arguments.preview is not None:
        _check_preview(Path(arguments.preview), arguments.overwrite)
    if arguments.library is None:
        image, library = _either(arguments)
    else:
        image, library = _first_date(images_at(arguments.file, arguments)[0]), None
    if image:
        _section(f"Image {arguments.file}", _image_facts(image), image.decisions)
    if arguments.library is not None:
        library = _reading.library_at(arguments.library, arguments)
    training = None
    if isinstance(library, gis.Features):
        training, library = library, None
        _section(f"Features {training.source}", _feature_facts(training), ())
        if not image and arguments.preview is not None:
            raise ValueError(
                f"features have no picture; give an image, or leave out {option('preview')}"
            )
    if library:
        title = f"Library {arguments.library or arguments.file}"
        _section(title, _library_facts(library), library.decisions)
    matched = _reading.matched(image, library, arguments) if image else None
    if image and matched:
        facts = {"bands": f"{matched.bands.size:,} of {image.data.shape[-1]:,}"}
        facts["reflectance"] = _range(matched.sample())
        known = [*image.decisions]
        if library:
            facts["spectra"] = f"{len(matched.library):,} of {len(library.names):,}"
            known += library.decisions
        notes = [note for note in matched.decisions if note not in known]
        _section("Match" if library else "As reflectance", facts, notes)
        if training:
            library = _reading.sampled(training, image, matched, None, arguments)
            _section("Library under the features", _library_facts(library), library.decisions)
            matched = replace(matched, library=library.spectra)
    if arguments.preview is not None:
        _write(_drawn(matched, library), Path(arguments.preview))
        say(f"Wrote {arguments.preview}")


def _first_date(series: dict[str, Image]) -> Image:
    if len(series) > 1:
        say(plain(f"{len(series)} dates: {listing(series)}. This is the first."))
    return next(iter(series.values()))


def _either(arguments: argparse.Namespace) -> tuple[Image | None, Library | gis.Features | None]:
    """Read a file as an image, or else as a library or as features."""
    image, failure = None, None
    try:
        if arguments.library_variable is None:
            image = _first_date(_reading.series_at(arguments.file, arguments))
    except (ValueError, FileNotFoundError) as error:  # The name of a layer is no file's.
        failure = error
    # An array of two axes could be either, and is more often a library.
    if image and (image.data.ndim == 3 or arguments.image_variable or arguments.band_axis):
        return image, None
    try:
        library = _reading.library_at(arguments.file, arguments)
    except ValueError as error:
        if image:
            return image, None
        if not isinstance(failure, ValueError) or Path(arguments.file).suffix.lower() == ".zip":
            raise
        if not isinstance(failure, WrongKindError) or isinstance(error, WrongKindError):
            raise failure from None
        cause = str(error).removeprefix(f"{Path(arguments.file)}: ")
        raise ValueError(f"{arguments.file} is no image, and as a library: {cause}") from error
    return None, library


def _image_facts(image: Image) -> dict[str, str]:
    *pixels, count = image.data.shape
    size = " x ".join(f"{n:,}" for n in pixels)
    calibration = "none declared"
    if image.scale is not None and image.offset is not None:
        calibration = f"stored / {_span(image.scale)}, offset {_span(image.offset)}"
    place = "none"
    if (t := image.transform) is not None:
        place = f"corner at {t.c:.10g}, {t.f:.10g}, pixels of "
        place += f"{math.hypot(t.a, t.d):g} x {math.hypot(t.b, t.e):g}"
        place += ", rotated" if t.b or t.d else ""
    elif image.gcps or image.rpcs:
        place = f"{len(image.gcps)} ground control points" if image.gcps else "RPCs"
    return {
        "size": f"{size} pixels, {image.data.dtype}",
        "bands": _bands(image, count),
        "calibration": calibration,
        "no-data": "none declared" if image.nodata is None else f"{image.nodata:g}",
        "CRS": image.crs.to_string()[:70] if image.crs else "none",
        "place": place,
    }


def _library_facts(library: Library) -> dict[str, str]:
    classes = Counter(library.classes or ()).most_common()
    return {
        "spectra": f"{len(library.names):,}: {listing(library.names, 4)}",
        "bands": _bands(library, library.spectra.shape[1]),
        "classes": listing((f"{name} ({count})" for name, count in classes), 12) or "none",
        "reflectance": _range(library.spectra),
        "missing": f"{np.isnan(library.spectra).mean():.1%} of the values",
    }


def _feature_facts(features: gis.Features) -> dict[str, str]:
    return {
        "features": f"{len(features.geometries):,}: {listing(features.names(), 4)}",
        "attributes": listing(features.attributes, 40) or "none",
        "CRS": str(features.crs or "none")[:70],
    }


def _bands(item: Image | Library, count: int) -> str:
    centres = item.wavelengths
    parts = [f"{count:,}", "no wavelengths" if centres is None else f"{_span(centres)} nm"]
    if item.widths is not None:
        parts.append(f"{_span(item.widths)} nm wide")
    if item.bad_bands is not None:
        parts.append(f"{item.bad_bands.sum()} marked as bad")
    if item.band_names:
        parts.append(f"named {listing(item.band_names, 13 if count <= 13 else 2)}")
    return ", ".join(parts)


def _span(values: Any) -> str:
    low, high = np.nanmin(values), np.nanmax(values)
    return f"{low:g}" if low == high else f"{low:g} to {high:g}"


def _range(values: Any) -> str:
    known = values[np.isfinite(values)]
    if not known.size:
        return "no values in the sample"
    return "{:.3g} to {:.3g} (1st to 99th percentile)".format(*np.percentile(known, [1, 99]))


def _section(title: str, facts: dict[str, str], notes: Iterable[Decision]) -> None:
    lines = [plain(title), *(f"  {label:13}{plain(fact)}" for label, fact in facts.items())]
    lines += [f"  - {plain(note['message'])} [{note['flag']}]" for note in notes]
    say("\n".join(lines) + "\n")


def _check_preview(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() != ".png" or not path.parent.is_dir():
        raise ValueError(
            f"{option('preview')} takes a name that ends in .png, in an existing folder"
        )
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists; pass {option('overwrite')}, or give another name")
    require("matplotlib.figure", "plot")


def _thumbnail(values: Any, bands: list[int]) -> Any:
    """Thin out the pixels of three bands, reading a strip of the scene at a time."""
    step = -(-max(values.shape[:2]) // _SIDE)
    height = step * max(1, 2**24 // (step * values.shape[1] * values.shape[2]))
    strips = range(0, len(values), height)
    return np.concatenate([values[at : at + height : step, ::step][..., bands] for at in strips])


def _drawn(matched: Matched | None, library: Library | None) -> Any:
    """Draw the scene in colour, and the range of its spectra over those of the library."""
    shown: Any = matched or library
    values, centres = matched.image if matched else None, shown.wavelengths
    spectra = shown.library if matched else shown.spectra
    pictured = values is not None and values.ndim == 3
    figure = require("matplotlib.figure", "plot").Figure((6 + 5 * pictured, 4.5), layout="tight")
    *left, axes = figure.subplots(1, 1 + pictured, squeeze=False)[0]
    count = spectra.shape[1]
    positions = np.arange(1, count + 1) if centres is None else centres
    if pictured:
        wanted = np.array([0.75, 0.5, 0.25]) * count if centres is None else (650, 555, 470)
        bands = [int(np.abs(positions - centre).argmin()) for centre in wanted]
        colours = _thumbnail(values, bands)
        valid = np.isfinite(colours[..., :1])
        top = np.percentile(colours[valid[..., 0]], 98) if valid.any() else 1
        colours = np.clip(np.nan_to_num(colours) / max(top, 1e-6), 0, 1) ** 0.6
        left[0].imshow(np.concatenate([colours, valid], axis=-1), interpolation="nearest")
        label = ", ".join(f"{positions[band]:.0f}" for band in bands)
        left[0].set(
            xticks=[], yticks=[], title=f"Bands {label}" if centres is None else f"{label} nm"
        )
    # A gap in the bands stays a gap in the curves.
    order = np.argsort(positions)
    steps = np.diff(positions[order])
    gaps = np.flatnonzero(steps > 5 * np.median(steps)) + 1 if count > 30 else np.array([], int)

    def broken(curves: Any) -> Any:
        return np.insert(np.asarray(curves, float)[..., order], gaps, np.nan, axis=-1)

    if len(spectra):
        some = spectra[:: -(-len(spectra) // _MOST_SPECTRA)]
        lines = axes.plot(broken(positions), broken(some).T, color="0.55", linewidth=0.6)
        lines[0].set_label("library")
    if matched:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # a sample may be all no-data
            low, middle, high = broken(np.nanpercentile(matched.sample(), [2, 50, 98], axis=0))
        axes.fill_between(broken(positions), low, high, alpha=0.3, zorder=3, label="96% of pixels")
        axes.plot(broken(positions), middle, zorder=4, label="median pixel")
    axes.set(xlabel="band" if centres is None else "wavelength (nm)", ylabel="reflectance")
    axes.set_ylim(max(axes.get_ylim()[0], -0.1), min(axes.get_ylim()[1], 1.3))
    axes.legend(frameon=False)
    return figure


def _write(figure: Any, path: Path) -> None:
    """Save a figure, so that an earlier picture is replaced only by a whole one."""
    with tempfile.TemporaryDirectory(prefix=".preview-", dir=path.parent) as folder:
        figure.savefig(partial := Path(folder, "preview.png"), dpi=130)
        partial.replace(path)

"""Unmix a scene with a spectral library, and write maps, spectra and a summary."""

import argparse
import math
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import funmix_core as fx
from funmix_backends import get_backend
from funmix_core.cli import _reading
from funmix_core.cli._common import POOR_FIT, option, plain, require, say
from funmix_core.cli._unmix import _bundles, _folder, _mask, _outputs, _plan, _report
from funmix_core.cli._unmix._arguments import add_arguments
from funmix_core.cli._unmix._rasters import write_rasters
from funmix_core.cli._unmix._solve import solve
from funmix_core.cli._unmix._stream import open_stream
from funmix_core.cli._unmix._tally import Tally
from funmix_core.io import Decision, Image, Matched

__all__ = ["add_arguments", "run"]


def run(arguments: argparse.Namespace) -> None:
    """Read, match, choose the method, unmix, and write the results."""
    folder, inputs = _prepare(arguments)
    with _noting_warnings() as warned:
        image, matched, valid = _read(arguments)
        shape, r = matched.image.shape[:-1], arguments.n_endmembers
        width = max(r if isinstance(r, int) else 20, 2 * len(set(matched.classes or ())))
        with open_stream(matched, valid, width, arguments.scheduler) as stream:
            if arguments.library_from_image:
                matched = _bundles.filled(matched, stream.image, valid, r)
                _announce(matched.decisions[-1:])
            plan = _plan.choose(arguments, matched)
            matched = replace(matched, decisions=(*matched.decisions, *plan.decisions))
            _announce(plan.decisions)
            files = _outputs.files(arguments, plan.method, plan.maps_minerals)
            with _folder.staged(folder, files, arguments.overwrite, inputs) as stage:
                with _folder.writing(folder):
                    size = math.prod(shape) * _outputs.size(arguments, plan, matched)
                    _folder.require_room(stage, size + 2**16)
                atoms, bands = matched.library.shape
                say(
                    f"\nUnmixing {' x '.join(f'{n:,}' for n in shape)} pixels of {bands} bands "
                    f"with {atoms:,} library spectra"
                    + (f", in {stream.count:,} blocks" if stream.count > 1 else "")
                )
                results = solve(arguments, plan, stream, matched)
                outputs = [_outputs.of(result, matched) for result in results]
                say("Writing the results")
                maps = {name: x for each in outputs for name, x in each.maps.items()}
                rasters, tally = [x for each in outputs for x in each.rasters], Tally(shape)
                with _bar(stream.blocks(maps), stream.count) as tiles:
                    write_rasters(stage, folder, image, rasters, tally.watch(tiles))

                findings = {k: v for each in outputs for k, v in each.findings(tally).items()}
                pixels = tally.preview.count(next(iter(maps)))
                summary = _report.summarise(arguments, plan, matched, pixels, files, findings)
                if "fit" in summary:
                    _warn_if_poor(summary["fit"]["rmse"]["relative"], arguments, plan)
                given = (
                    Path(os.path.abspath(p)).name for p in (arguments.image, arguments.library) if p
                )
                title = f"{' with '.join(given)} ({_plan.TITLES[plan.method]})"
                with _folder.writing(folder):
                    if arguments.library_from_image:
                        _report.write_library(stage / "image_library.csv", matched)
                    for each in outputs:
                        each.write(stage, title, tally)
                    _report.write_summary(stage / "summary.json", summary | {"warnings": warned})
    say("\n".join(("", *_report.describe(summary))))
    say(f"Wrote {', '.join(files)} to {folder}")


def _prepare(arguments: argparse.Namespace) -> tuple[Path, list[str]]:
    """Raise what can be known before any file is read. Returns the folder and the input files."""
    _plan.check(arguments)
    for name in ("output", "image", "library", "mask", "scheduler"):
        if getattr(arguments, name) == "":
            raise ValueError(f"the {name} is empty text; check the command line")
    names = "image", "library", "mask", "wavelengths", "image_wavelengths"
    inputs = [path for name in names if isinstance(path := getattr(arguments, name), str)]
    folder, files = Path(arguments.output), _outputs.files(arguments, _plan.asked(arguments), False)
    _folder.require_free(folder, files, arguments.overwrite, inputs)
    require("rasterio", "io")
    require("matplotlib.figure", "plot")
    get_backend(arguments.backend, arguments.device)
    return folder, inputs


def _read(arguments: argparse.Namespace) -> tuple[Image, Matched, Any]:
    """Return the image, its match with the library, and the pixels to use if not all."""
    if arguments.library_from_image:
        image = _reading.image_at(arguments.image, arguments)
        matched = _reading.matched(image, None, arguments)
    else:
        image, matched = _reading.read(arguments)
    if arguments.smooth is not None and matched.image.ndim != 3:
        raise ValueError(
            "smoothing uses each pixel's neighbours, so it needs an image with rows and columns; "
            f"this is a list of pixels. Leave out {option('smooth')}"
        )
    valid = None
    if arguments.mask is not None:
        valid, note = _mask.read_mask(arguments.mask, image, arguments.invert_mask)
        matched = replace(matched, decisions=(*matched.decisions, note))
    _announce(matched.decisions)
    return image, matched, valid


def _announce(decisions: Sequence[Decision]) -> None:
    for decision in decisions:
        say(f"{plain(decision['message'])} [{decision['flag']}]")


def _warn_if_poor(relative: float, arguments: argparse.Namespace, plan: _plan.Plan) -> None:
    if relative > POOR_FIT:
        others = "a larger -r, " + ("or " if arguments.normalize else "--normalize brightness, or ")
        others = "" if plan.method == "cover" else others
        warnings.warn(
            f"the library explains the scene poorly: the median RMSE is {relative:.0%} of a "
            f"typical pixel; check the scales and bands above, or try {others}"
            "a library that has the scene's materials",
            fx.DataWarning,
            stacklevel=1,
        )


@contextmanager
def _noting_warnings() -> Iterator[list[str]]:
    """Show each warning once, and keep a list of them."""
    warned: list[str] = []
    show = warnings.showwarning

    def note(message: Any, *details: Any, **more: Any) -> None:
        if (text := plain(str(message))) not in warned:
            warned.append(text)
            show(text, *details, **more)

    with warnings.catch_warnings():
        warnings.showwarning = note
        for category in (fx.DataWarning, fx.ConvergenceWarning):
            warnings.simplefilter("always", category)
        yield warned


def _bar(blocks: Any, count: int) -> Any:
    from tqdm import tqdm

    shown = count > 1 and sys.stderr.isatty()
    return tqdm(blocks, "maps", count, unit="block", leave=False, disable=not shown)

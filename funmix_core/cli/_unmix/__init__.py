"""Unmix a scene with a spectral library, and write maps, spectra and a summary."""

import argparse
import inspect
import math
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import funmix_core as fx
from funmix_backends import get_backend
from funmix_core._base import _checks
from funmix_core._base._extras import require
from funmix_core._base._messages import plain
from funmix_core.cli import _reading
from funmix_core.cli._unmix import _folder, _report
from funmix_core.cli._unmix._arguments import add_arguments
from funmix_core.cli._unmix._rasters import write_rasters
from funmix_core.cli._unmix._stream import Stream, open_stream
from funmix_core.cli._unmix._tally import Tally
from funmix_core.io import Matched
from funmix_core.plot._materials import name_materials

__all__ = ["add_arguments", "run"]

_POOR = 0.1  # median RMSE over median brightness; libraries that suit a scene give 0.02 to 0.05
_METHODS = {"fasun": "FaSUn", "suns": "SUnS", "misisun": "MiSiSUn"}
_PENALTIES = {"suns": "sparsity", "misisun": "shrinkage"}


def run(arguments: argparse.Namespace) -> None:
    """Read, match, fit, name the materials, and write the results."""
    _prepare(arguments)
    folder, r = Path(arguments.output), arguments.n_endmembers
    with _noting_warnings() as warned:
        image, matched = _reading.read(arguments)
        (atoms, bands), shape = matched.library.shape, matched.image.shape[:-1]
        _checks.n_endmembers(r, atoms, bands, math.prod(shape))
        for decision in matched.decisions:
            _say(f"{plain(decision['message'])} [{decision['flag']}]")

        with _folder.staged(folder, arguments.overwrite) as stage:
            with _folder.writing(folder):
                _folder.require_room(stage, math.prod(shape) * (r + 1) * 4 + 2**16)
            with open_stream(matched.image, r, arguments.scheduler) as stream:
                _say(
                    f"\nUnmixing {' x '.join(f'{n:,}' for n in shape)} pixels of {bands} bands "
                    f"with {atoms:,} library spectra"
                    + (f", in {stream.count:,} blocks" if stream.count > 1 else "")
                )
                result = _fit(arguments, stream, matched)
                materials = name_materials(result.weights, matched.names, matched.classes)
                _say("Writing the results")
                tally = Tally(shape, r)
                with _bar(stream.blocks(result), stream.count) as blocks:
                    names = list(map(str, materials))
                    write_rasters(stage, folder, image, names, tally.watch(blocks))

            summary = _report.summarise(arguments, matched, result, materials, tally)
            _warn_if_poor(summary["fit"]["rmse"]["relative"], arguments)
            files = (Path(os.path.abspath(p)).name for p in (arguments.image, arguments.library))
            title = f"{' with '.join(files)} ({_METHODS[arguments.method]})"
            with _folder.writing(folder):
                _report.write_endmembers(stage / "endmembers.csv", matched, result, materials)
                picture = stage / "overview.png"
                _report.write_overview(picture, title, matched, result, materials, tally)
                _report.write_summary(stage / "summary.json", summary | {"warnings": warned})
    _say("\n".join(("", *_report.describe(summary))))
    _say(f"Wrote {', '.join(_folder.FILES)} to {folder}")


def _prepare(arguments: argparse.Namespace) -> None:
    """Fill in the method's penalty, and raise what can be known before any file is read."""
    _checks.integer("-r", arguments.n_endmembers, 1)
    if arguments.max_iter is not None:
        _checks.integer("--max-iter", arguments.max_iter, 1)
    for name in ("tol", *_PENALTIES.values()):
        if getattr(arguments, name) is not None:
            _checks.non_negative(f"--{name}", getattr(arguments, name))
    for method, name in _PENALTIES.items():
        given = getattr(arguments, name) is not None
        if given and method != arguments.method:
            raise ValueError(f"--{name} is for --method {method}; pass that too, or leave it out")
        if not given and method == arguments.method:
            default = inspect.signature(getattr(fx, method)).parameters[name].default
            setattr(arguments, name, default)
    for name in ("output", "image", "library", "scheduler"):
        if getattr(arguments, name) == "":
            raise ValueError(f"the {name} is empty text; check the command line")
    inputs = [p for p in (arguments.image, arguments.library, arguments.wavelengths) if p]
    _folder.require_free(Path(arguments.output), arguments.overwrite, inputs)
    require("rasterio", "io")
    require("matplotlib.figure", "plot")
    get_backend(arguments.backend, arguments.device)


def _fit(arguments: argparse.Namespace, stream: Stream, matched: Matched) -> fx.Unmixing:
    place = {"backend": arguments.backend, "device": arguments.device}
    names = ("solver", "max_iter", "tol", "normalize", _PENALTIES.get(arguments.method))
    options = {name: getattr(arguments, name) for name in names if name}
    method, progress = getattr(fx, arguments.method), sys.stderr.isatty()
    problem = stream.image, matched.library
    with stream.passes(progress):
        result = method(*problem, arguments.n_endmembers, progress=progress, **options, **place)
        if not arguments.identify:
            return result
        _say("Naming the materials")
        named = fx.identify(*problem, result, **place)
    return replace(named, converged=result.converged and named.converged)


def _warn_if_poor(relative: float, arguments: argparse.Namespace) -> None:
    if relative > _POOR:
        shade = "" if arguments.normalize else "--normalize brightness, "
        warnings.warn(
            f"the library explains the scene poorly: the median RMSE is {relative:.0%} of a "
            f"typical pixel; check the scales and bands above, or try a larger -r, {shade}"
            "or a library that has the scene's materials",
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


def _say(text: str) -> None:
    """Print, whatever the terminal can encode, and go on if nobody is listening any more."""
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())

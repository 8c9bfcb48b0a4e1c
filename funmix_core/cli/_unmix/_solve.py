"""The method's run, with as few passes over the scene as it can do with."""

import argparse
import sys
from dataclasses import fields
from typing import Any

import funmix_core as fx
from funmix_core._api import _cover, _fit, _identify, _smooth
from funmix_core._call._call import open_call
from funmix_core._call._options import Options
from funmix_core.cli._common import say
from funmix_core.cli._unmix._stream import Stream
from funmix_core.io import Matched


def solve(
    arguments: argparse.Namespace, stream: Stream, matched: Matched, valid: Any
) -> fx.Unmixing | fx.Cover:
    """Return the result, whose maps are lazy if the scene is."""
    given = {f.name: getattr(arguments, f.name) for f in fields(Options) if f.name in arguments}
    # This band_axis is the file's; the matched image has its bands last.
    options = Options(**given | {"band_axis": -1, "valid": valid, "progress": sys.stderr.isatty()})
    is_cover = arguments.method == "cover"
    with (
        stream.passes(options.progress),
        open_call(stream.image, matched.library, "library", options, lit=is_cover) as call,
    ):
        if is_cover:
            return _cover.apply(call, _cover.calibrate(call, matched.classes or matched.names))
        penalties = arguments.sparsity, arguments.shrinkage or 0.0
        by_default = (options.solver, options.max_iter, options.tol) == ("accelerated", None, None)
        result, task, solution = _fit.unmix_call(
            arguments.method,
            call,
            arguments.n_endmembers or "auto",
            *penalties,
            draft=arguments.identify and by_default,
        )
        if result.count_reason:
            say(f"Chose {result.count_reason}. [-r]")
        if arguments.identify:
            say("Naming the materials")
            result = _identify.name(call, task, result, solution)
    if arguments.smooth is None:
        return result
    say("Smoothing the maps")
    options = Options(backend=options.backend, device=options.device, valid=valid)
    with open_call(stream.image, None, None, options, lit=bool(result.normalize)) as call:
        return _smooth.smoothed_maps(call, result, arguments.smooth)[0]

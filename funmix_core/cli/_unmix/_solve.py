"""The call of the chosen method."""

import argparse
import sys
from typing import Any

import funmix_core as fx
from funmix_core.cli._common import say
from funmix_core.cli._unmix._plan import Plan
from funmix_core.cli._unmix._stream import Stream
from funmix_core.io import Matched


def solve(
    arguments: argparse.Namespace, plan: Plan, stream: Stream, matched: Matched
) -> list[fx.Unmixing | fx.Cover]:
    """Return the results, whose maps are lazy if the scene is."""
    place = {"backend": arguments.backend, "device": arguments.device, "valid": stream.valid}
    with stream.passes(sys.stderr.isatty()):
        if plan.method == "cover":
            classes = matched.classes or matched.names
            return [fx.cover(stream.image, matched.library, classes, **place)]
        return [_fit(arguments, plan, stream.image, matched, place)]


def _fit(
    arguments: argparse.Namespace, plan: Plan, image: Any, matched: Matched, place: dict[str, Any]
) -> fx.Unmixing:
    flags = "solver", "max_iter", "tol", "normalize", "identify"
    result = getattr(fx, plan.method)(
        image,
        matched.library,
        arguments.n_endmembers or "auto",
        progress=sys.stderr.isatty(),
        **{name: getattr(arguments, name) for name in flags} | plan.penalty | place,
    )
    if result.count_reason:
        say(f"Chose {result.count_reason}. [-r]")
    if arguments.smooth is not None:
        say("Smoothing the maps")
        result = fx.smooth(image, result, strength=arguments.smooth, rescore=False, **place)
    return result

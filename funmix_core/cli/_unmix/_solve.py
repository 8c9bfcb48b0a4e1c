"""The call of the chosen method."""

import argparse
import sys
from typing import Any

import numpy as np

import funmix_core as fx
from funmix_core.cli._common import say
from funmix_core.cli._unmix._plan import Plan
from funmix_core.cli._unmix._stream import Stream
from funmix_core.io import Matched


def solve(
    arguments: argparse.Namespace, plan: Plan, stream: Stream, matched: Matched
) -> list[fx.Unmixing | fx.Cover | fx.Minerals]:
    """Return the results, whose maps are lazy if the scene is."""
    image, library, results = stream.image, matched.library, list[Any]()
    place = {"backend": arguments.backend, "device": arguments.device, "valid": stream.valid}
    naming = {"classes": plan.minerals, "wavelengths": matched.wavelengths, "only": arguments.only}
    naming["shift"] = "auto" if arguments.shift is None else arguments.shift
    with stream.passes(sys.stderr.isatty()):
        if plan.maps_minerals:  # first, as it is quick and may refuse the input
            results = [fx.minerals(image, library, **naming | place)]
            naming["shift"] = results[0].shift
        if plan.method == "minerals":
            return results
        if plan.method == "cover":
            return [fx.cover(image, library, matched.classes or matched.names, **place), *results]
        fit = _fit(arguments, plan, image, matched, place)
        if plan.minerals and np.count_nonzero(fit.weights, axis=1).max() > 1:
            fit = fx.name_endmembers(image, library, fit, valid=stream.valid, **naming)
        return [fit, *results]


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

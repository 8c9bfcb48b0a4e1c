"""Compare every available backend and device with NumPy in float64.

The exit status is 1 if any of them gives another answer, or fails.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import funmix_core as fx
from funmix_backends import get_backend
from funmix_core.cli._common import installed

EXAMPLES = """\
Check everything that is installed:
  funmix check
Check PyTorch on an NVIDIA GPU:
  funmix check --backend torch --device cuda
"""

# The largest relative difference of the objective, and RMS difference of the abundances.
_LIMITS = {"float64": (1e-6, 1e-4), "float32": (1e-4, 5e-3)}
_ROW = "{:9}{:10}{:9}{:9}{:>11}{:>12}{:>9}{:>9}  {}"


class _Answer(NamedTuple):
    objective: float
    abundances: np.ndarray


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's options."""
    parser.add_argument("--backend", help="check this backend alone, and fail if it is missing")
    parser.add_argument("--device", help="check this device of --backend alone")


def run(arguments: argparse.Namespace) -> int:
    """Print the table, and return the exit status."""
    places = _places(arguments.backend, arguments.device)
    methods = _methods()
    references = {name: method(dtype="float64") for name, method in methods.items()}
    titles = "backend", "device", "dtype", "method", "objective", "abundances", "first s", "again s"
    print(_ROW.format(*titles, "").rstrip())
    failures = 0
    for backend, device, dtype in places:
        for name, method in methods.items():
            place = {"backend": backend, "device": device, "dtype": dtype}
            cells, verdict = _compare(method, place, references[name])
            failures += verdict != "ok"
            print(_ROW.format(backend, device, dtype, name, *cells, verdict), flush=True)
    print(f"{failures} cases differ from NumPy float64" if failures else "All agree.")
    return 1 if failures else 0


def _places(only: str | None, device: str | None) -> list[tuple[str, str, str]]:
    if only:
        pairs = [(only, label) for label in ([device] if device else get_backend(only).devices())]
    elif device:
        raise ValueError("--device needs --backend")
    else:
        pairs = []
        for name, devices, reason in installed():
            pairs += [(name, label) for label in devices]
            if reason:
                print(f"Skipped: {reason}")
    return [
        (*pair, kind) for pair in pairs for kind in _LIMITS if get_backend(*pair).can_compute(kind)
    ]


def _methods() -> dict[str, Callable[..., _Answer]]:
    library = fx.datasets.make_library(60, 100).spectra
    scene = fx.datasets.make_mixed(library, pixels=2000, purity=1, atoms=[1, 14, 27, 40])
    endmembers = library[scene.atoms]

    def fitted(method: Callable[..., fx.Unmixing]) -> Callable[..., _Answer]:
        def answer(**place: Any) -> _Answer:
            result = method(scene.image, library, scene.n_endmembers, **place)
            return _Answer(result.objective, result.abundances)

        return answer

    def fcls(**place: Any) -> _Answer:
        abundances = fx.fcls(scene.image, endmembers, **place)
        return _Answer(float(np.sum((scene.image - abundances @ endmembers) ** 2)) / 2, abundances)

    def cover(**place: Any) -> _Answer:
        found = fx.cover(scene.image[:500], library, np.arange(60) // 4, **place)
        return _Answer(float(np.sum(found.rmse**2)), found.fractions)

    def plots(**place: Any) -> _Answer:
        known = scene.image[-40:], scene.abundances[-40:]
        found = fx.cover(scene.image[:500], 0.1 + endmembers, np.arange(4), plots=known, **place)
        return _Answer(float(np.sum(found.uncertainty**2)), found.fractions)

    def minerals(**place: Any) -> _Answer:
        wavelengths = np.linspace(1500, 2490, 100)
        found = fx.minerals(0.4 * library + 0.1, library, np.arange(60), wavelengths, **place)
        return _Answer(float(np.sum(found.fit)), found.best + found.depth)

    cube = fx.datasets.make_fields(endmembers, size=30, n_endmembers=4, snr=20).image
    fit = fx.fasun(cube, endmembers, 4)

    def smooth(**place: Any) -> _Answer:
        result = fx.smooth(cube, fit, **place)
        return _Answer(result.objective, result.abundances)

    others = {"fcls": fcls, "cover": cover, "plots": plots, "minerals": minerals, "smooth": smooth}
    return {"fasun": fitted(fx.fasun), "suns": fitted(fx.suns), **others}


def _compare(
    method: Callable[..., _Answer], place: dict[str, str], reference: _Answer
) -> tuple[list[str], str]:
    seconds = []
    try:
        for _ in range(2):
            start = time.perf_counter()
            answer = method(**place)
            seconds.append(time.perf_counter() - start)
    except Exception as error:  # one broken backend must not hide the rows of the others
        return ["-"] * 4, f"FAILED: {' '.join(str(error).split())}"
    gap = abs(answer.objective / reference.objective - 1)
    distance = float(np.sqrt(np.mean((answer.abundances - reference.abundances) ** 2)))
    agrees = gap <= _LIMITS[place["dtype"]][0] and distance <= _LIMITS[place["dtype"]][1]
    cells = [f"{gap:.1e}", f"{distance:.1e}", *(f"{value:.2f}" for value in seconds)]
    return cells, "ok" if agrees else "MISMATCH"

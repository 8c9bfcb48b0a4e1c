"""Unmix a generated scene, and print the accuracy and the time."""

import argparse
import math
import os
import time

import numpy as np

import funmix_core as fx
from funmix_backends import get_backend
from funmix_core import plot
from funmix_core.cli._common import add_placement, integer, require

EXAMPLES = """\
Unmix 10,000 pixels with NumPy:
  funmix demo
Unmix 90,000 pixels with PyTorch, and draw the result:
  funmix demo --pixels 90000 --backend torch --picture demo.png
"""

_MATERIALS = 6


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's options."""
    add_placement(parser)
    add = parser.add_argument
    add("--pixels", type=int, default=10_000, help="the scene's size, rounded up to a square")
    add("--picture", metavar="PNG", help="draw the result in this file (needs the plot extra)")


def run(arguments: argparse.Namespace) -> None:
    """Generate, unmix, identify the materials and report."""
    backend = get_backend(arguments.backend, arguments.device)
    if arguments.picture:
        require("matplotlib", "plot")
        if os.path.lexists(arguments.picture):
            raise FileExistsError(f"{arguments.picture} exists; remove it or choose another name")
    size = math.isqrt(integer("--pixels", arguments.pixels, 16) - 1) + 1
    library = fx.datasets.make_library()
    scene = fx.datasets.make_fields(
        library.spectra, size=size, n_endmembers=_MATERIALS, dtype="float32"
    )
    atoms, bands = library.spectra.shape
    print(f"Scene: {size} x {size} pixels, {bands} bands, {_MATERIALS} materials, SNR 30 dB")
    print(f"Library: {atoms} synthetic spectra", flush=True)

    place = {"backend": arguments.backend, "device": arguments.device}
    start = time.perf_counter()
    result = fx.fasun(scene.image, library.spectra, _MATERIALS, progress=True, **place)
    seconds = time.perf_counter() - start
    named = fx.identify(scene.image, library.spectra, result, **place)

    print("\nMean abundances from FaSUn")
    print(f"{'material':18}{'found':>7}{'true':>7}")
    true = dict(zip(scene.atoms, scene.abundances.mean((0, 1)), strict=True))
    for atom, found in zip(named.atoms, named.abundances.mean((0, 1)), strict=True):
        name = "a blend" if atom is None else library.names[atom]
        print(f"{name:18}{found:7.1%}{true.get(atom, 0):7.1%}")
    print(f"\nSignal-to-reconstruction error (SRE): {_sre(scene, result):.1f} dB")
    print(f"With each endmember identified as one library spectrum: {_sre(scene, named):.1f} dB")
    print(f"Time: {seconds:.2f} s, {result.n_iter} iterations, {backend.name} on {backend.device}")
    if arguments.picture:
        figure = plot.overview(
            named,
            library.spectra,
            names=library.names,
            wavelengths=library.wavelengths,
            title="A synthetic scene",
        )
        figure.savefig(arguments.picture, dpi=90)


def _sre(scene: fx.datasets.SyntheticScene, result: fx.Unmixing) -> float:
    """Return the SRE over all atoms without making an array of pixels × atoms."""
    truth = np.eye(len(scene.library))[scene.atoms]
    basis, _ = np.linalg.qr(np.concatenate([truth, result.weights]).T)
    estimate = result.abundances @ (result.weights @ basis)
    return fx.metrics.sre(scene.abundances @ (truth @ basis), estimate)

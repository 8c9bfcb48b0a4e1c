"""A generated ENVI cube on disk, and `funmix unmix` on it in a process of its own.

The cube is int16 BIL with 224 bands, six materials, 30 dB of noise and a wedge of no-data, like an
orthorectified flight line.
"""

import math
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import funmix_core as fx

BANDS, ATOMS, FILL = 224, (5, 46, 87, 128, 169, 210), -9999


def write_scene(folder, rows, cols, *, classes=False):
    """Write the cube and its library. Returns the true mean fraction of each material."""
    library, rng = fx.datasets.make_library(240, BANDS), np.random.default_rng(0)
    lines = [["name", *["class"] * classes, *library.wavelengths.round(6)]]
    for k, (name, spectrum) in enumerate(zip(library.names, library.spectra, strict=True)):
        lines.append([name, *[f"class {k // 40}"] * classes, *spectrum.round(6)])
    (folder / "library.csv").write_text("".join(",".join(map(str, x)) + "\n" for x in lines))
    (folder / "cube.hdr").write_text(
        f"ENVI\nlines = {rows}\nsamples = {cols}\nbands = {BANDS}\ndata type = 2\n"
        f"interleave = bil\nbyte order = 0\ndata ignore value = {FILL}\n"
        "map info = {UTM, 1, 1, 500000, 4000000, 5, 5, 33, North, WGS-84}\n"
        f"wavelength = {{{', '.join(f'{w:.6f}' for w in library.wavelengths)}}}\n"
    )
    E = (10_000 * library.spectra[list(ATOMS)]).astype(np.float32)
    sigma = math.sqrt(np.mean(E.mean(axis=0) ** 2)) * 10 ** (-30 / 20)
    across, down, phase = rng.uniform(0.004, 0.02, (3, len(E), 1))
    totals = np.zeros(len(E))
    with (folder / "cube.img").open("wb") as file:
        for row in range(rows):
            A = np.exp(3 * np.sin(across * np.arange(cols) + 900 * phase) * np.cos(down * row))
            A = (A / A.sum(axis=0)).astype(np.float32)
            line = E.T @ A + sigma * rng.standard_normal((BANDS, cols), np.float32)
            edge = cols * row // (10 * rows)
            line[:, :edge] = FILL
            totals += A[:, edge:].sum(axis=1)
            file.write(line.round().astype("<i2").tobytes())
    return {library.names[k]: total / totals.sum() for k, total in zip(ATOMS, totals, strict=True)}


def unmix(folder, *flags):
    """Return the command that unmixes the folder's cube into its subfolder "out"."""
    files = [folder / "cube.img", folder / "library.csv", "-o", folder / "out", "--overwrite"]
    return [sys.executable, "-P", "-m", "funmix_core", "unmix", *files, *flags]


def watch(command, **options):
    """Run a command. Returns its seconds, and its peaks of memory in bytes by kind."""
    peaks = dict.fromkeys(("RssAnon", "RssFile", "VmHWM"), 0)
    start = time.perf_counter()
    with subprocess.Popen(command, **options) as process:
        while process.poll() is None:
            for line in Path(f"/proc/{process.pid}/status").read_text().splitlines():
                kind, _, value = line.partition(":")
                if kind in peaks:
                    peaks[kind] = max(peaks[kind], 1024 * int(value.split()[0]))
            time.sleep(0.02)
    if process.returncode:
        raise SystemExit(process.returncode)
    return time.perf_counter() - start, peaks

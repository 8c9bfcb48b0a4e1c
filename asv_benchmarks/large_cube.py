"""Run `funmix unmix` on a generated cube on disk, and print its memory and time. Linux only.

    python asv_benchmarks/large_cube.py [--gigabytes 4] [--folder DIR] [flags of funmix unmix]

The cube is int16 ENVI BIL with 224 bands, six materials, 30 dB of noise and a wedge of no-data,
like an orthorectified flight line. It is written to a temporary folder and deleted afterwards.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import funmix_core as fx

COLS, BANDS, ATOMS, FILL = 1500, 224, (5, 46, 87, 128, 169, 210), -9999


def write_scene(folder, rows):
    """Write the cube and its library. Returns the true mean fraction of each material."""
    library, rng = fx.datasets.make_library(240, BANDS), np.random.default_rng(0)
    table = np.column_stack([library.wavelengths, library.spectra.T])
    header = ",".join(["wavelength", *library.names])
    np.savetxt(folder / "library.csv", table, "%.6f", ",", header=header, comments="")
    (folder / "cube.hdr").write_text(
        f"ENVI\nlines = {rows}\nsamples = {COLS}\nbands = {BANDS}\ndata type = 2\n"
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
            A = np.exp(3 * np.sin(across * np.arange(COLS) + 900 * phase) * np.cos(down * row))
            A = (A / A.sum(axis=0)).astype(np.float32)
            line = E.T @ A + sigma * rng.standard_normal((BANDS, COLS), np.float32)
            edge = COLS * row // (10 * rows)
            line[:, :edge] = FILL
            totals += A[:, edge:].sum(axis=1)
            file.write(line.round().astype("<i2").tobytes())
    return {library.names[k]: total / totals.sum() for k, total in zip(ATOMS, totals, strict=True)}


def watch(command):
    """Run a command. Returns its seconds, and its peaks of memory in bytes by kind."""
    peaks = dict.fromkeys(("RssAnon", "RssFile", "VmHWM"), 0)
    start = time.perf_counter()
    with subprocess.Popen(command) as process:
        while process.poll() is None:
            for line in Path(f"/proc/{process.pid}/status").read_text().splitlines():
                kind, _, value = line.partition(":")
                if kind in peaks:
                    peaks[kind] = max(peaks[kind], 1024 * int(value.split()[0]))
            time.sleep(0.02)
    if process.returncode:
        raise SystemExit(process.returncode)
    return time.perf_counter() - start, peaks


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0], allow_abbrev=False)
    parser.add_argument("--gigabytes", type=float, default=4.0)
    parser.add_argument("--folder", help="where to make the temporary folder")
    arguments, flags = parser.parse_known_args()
    rows = math.ceil(arguments.gigabytes * 1e9 / (2 * COLS * BANDS))
    with tempfile.TemporaryDirectory(dir=arguments.folder) as name:
        folder = Path(name)
        truth = write_scene(folder, rows)
        size = (folder / "cube.img").stat().st_size
        files = [folder / "cube.img", folder / "library.csv", "-o", folder / "out"]
        command = [sys.executable, "-m", "funmix_core", "unmix", *files, "-r", str(len(ATOMS))]
        seconds, peaks = watch([*command, *flags])
        summary = json.loads((folder / "out" / "summary.json").read_text())
    found = {row["material"]: row["mean_fraction"] for row in summary["endmembers"]}
    errors = [abs(found[name] - share) for name, share in truth.items() if name in found]
    print(f"\nCube: {size / 1e9:.2f} GB, {rows * COLS:,} pixels; {os.cpu_count()} cores")
    print(f"Time: {seconds:.0f} s, with as much of the new cube in the file cache as fits")
    print(f"Peak anonymous memory, sampled every 20 ms: {peaks['RssAnon'] / 1e6:.0f} MB")
    print(
        f"Peak mapped file pages (the cube and shared libraries): {peaks['RssFile'] / 1e6:.0f} MB"
    )
    print(
        f"Peak resident memory, both kinds, as the kernel records it: {peaks['VmHWM'] / 1e6:.0f} MB"
    )
    print(f"Materials named: {len(errors)} of {len(truth)}")
    print(f"Largest error of their mean fractions: {max(errors, default=math.nan):.4f}")


if __name__ == "__main__":
    main()

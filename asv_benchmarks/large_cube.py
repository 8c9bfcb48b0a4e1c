"""Run `funmix unmix` on a generated cube on disk, and print its memory and time. Linux only.

    python asv_benchmarks/large_cube.py [--gigabytes 4] [--folder DIR] [flags of funmix unmix]

The cube is that of the benchmark `command.Unmix`, made larger. It is deleted afterwards.
"""

import argparse
import json
import math
import os
import tempfile
from pathlib import Path

from benchmarks._cube import ATOMS, BANDS, unmix, watch, write_scene

COLS = 1500


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0], allow_abbrev=False)
    parser.add_argument("--gigabytes", type=float, default=4.0)
    parser.add_argument("--folder", help="where to make the temporary folder")
    arguments, flags = parser.parse_known_args()
    rows = math.ceil(arguments.gigabytes * 1e9 / (2 * COLS * BANDS))
    with tempfile.TemporaryDirectory(dir=arguments.folder) as name:
        folder = Path(name)
        truth = write_scene(folder, rows, COLS)
        size = (folder / "cube.img").stat().st_size
        seconds, peaks = watch(unmix(folder, "-r", str(len(ATOMS)), *flags))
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

"""`funmix unmix` on an ENVI file, from the start of its process to the last file written."""

import json
import math
import subprocess
import sys
import tempfile
from pathlib import Path

from ._base import Timed, grid, tracked
from ._cube import ATOMS, unmix, watch, write_scene
from ._places import Absent, require
from ._scenes import SMOKE


class Unmix(Timed):
    """With ``-r``; without it, which counts; and without it on a library with classes."""

    param_names, params = grid(pixels=[10_000, 90_000, 900_000], run=["given", "auto", "cover"])
    track_process_memory = tracked("process_memory", "bytes")

    def prepare(self, pixels, run):
        # asv gives each case a temporary working directory, and removes it.
        self.folder, side = Path(tempfile.mkdtemp(dir=".")), 20 if SMOKE else math.isqrt(pixels)
        write_scene(self.folder, side, side, classes=run == "cover")
        self.command = unmix(self.folder, *["-r", str(len(ATOMS))] * (run == "given"))
        return lambda: subprocess.run(self.command, capture_output=True, check=True)

    def _warm_up(self, axes):
        """Run once to fill the file cache. Memory is sampled then, so as not to disturb a time."""
        if sys.platform != "linux":
            raise Absent("memory is read from /proc")
        require("rasterio")
        self.call = self.prepare(**axes)
        _, peaks = watch(self.command, stdout=subprocess.DEVNULL)
        summary = json.loads((self.folder / "out" / "summary.json").read_text())
        if ("classes" in summary) != (axes["run"] == "cover"):
            raise RuntimeError("the command chose another method than this case is to measure")
        return {"process_memory": peaks["RssAnon"]}

    def finish(self, result):
        """The process has ended."""

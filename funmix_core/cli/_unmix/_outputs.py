"""What the command writes for each kind of result."""

import argparse
import itertools
from collections import Counter
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

import funmix_core as fx
from funmix_core import plot
from funmix_core.cli._common import plain
from funmix_core.cli._unmix import _minerals, _names, _picture, _report
from funmix_core.cli._unmix._minerals import OfMinerals
from funmix_core.cli._unmix._plan import Plan
from funmix_core.cli._unmix._rasters import Raster, write_class_names
from funmix_core.cli._unmix._tally import Tally
from funmix_core.io import Matched

_RMSE = Raster("rmse.tif", itemgetter("rmse"), ["RMSE"], "reflectance")


def files(arguments: argparse.Namespace, method: str | None, minerals: bool) -> tuple[str, ...]:
    """Return the files that a method writes, or those of all methods. The summary is the last."""
    if method == "minerals":
        return (*_names.OF_MINERALS, "summary.json")
    own = () if method is None else _names.OF_COVER if method == "cover" else _names.OF_A_FIT
    library = ("image_library.csv",) * arguments.library_from_image
    return (*own, *_names.OF_MINERALS * minerals, *library, *_names.COMMON)


def size(arguments: argparse.Namespace, plan: Plan, matched: Matched) -> int:
    """Return the least that the rasters need for each pixel, in bytes."""
    own = 4 * (arguments.n_endmembers if isinstance(arguments.n_endmembers, int) else 1) + 4
    if plan.method == "cover":
        own = 8 * len(set(matched.classes or matched.names)) + 9
    return own * (plan.method != "minerals") + _minerals.BYTES * plan.maps_minerals


def of(
    result: fx.Unmixing | fx.Cover | fx.Minerals, matched: Matched
) -> "OfFit | OfCover | OfMinerals":
    """Return a result's outputs."""
    if isinstance(result, fx.Minerals):
        return OfMinerals(result)
    return OfCover(result, matched) if isinstance(result, fx.Cover) else OfFit(result, matched)


class OfFit:
    """The `maps`, `rasters`, findings and further files of a fit of endmembers."""

    def __init__(self, result: fx.Unmixing, matched: Matched) -> None:
        self.result, self.matched = result, matched
        self.materials = result.material_names(matched.names, matched.classes)
        self.maps = {"abundances": result.abundances, "rmse": result.rmse}
        self.rasters = [Raster("abundances.tif", itemgetter("abundances"), self.materials), _RMSE]

    def findings(self, tally: Tally) -> dict[str, Any]:
        """Return this kind's part of the summary."""
        result, matched, materials = self.result, self.matched, self.materials
        means = tally.preview.mean("abundances")

        def spectrum(atom: int) -> dict[str, Any]:
            kind = matched.classes[atom] if matched.classes else None
            return {"index": int(matched.atoms[atom]), "name": matched.names[atom], "class": kind}

        endmembers = []
        candidates = getattr(result, "candidates", [()] * len(materials))
        for k, (material, weights) in enumerate(zip(materials, result.weights, strict=True)):
            used = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights > 0)]
            endmembers.append(
                {
                    "band": k + 1,
                    "material": material,
                    "mean_fraction": float(means[k]),
                    "atoms": [spectrum(atom) | {"weight": float(weights[atom])} for atom in used],
                    "candidates": [spectrum(c.atom) | {"excess": c.excess} for c in candidates[k]],
                }
            )
        if result.minerals or fx.library.is_of_minerals(matched.names):
            for row, seen in zip(endmembers, result.minerals or itertools.repeat(()), strict=False):
                row["minerals"] = list(seen)
        classes = None
        if matched.classes:
            totals: Any = Counter()
            for name, share in zip(matched.classes, (means @ result.weights).tolist(), strict=True):
                totals[name] += share
            classes = dict((+totals).most_common())
        fit = {
            name: getattr(result, name)
            for name in ("objective", "n_iter", "converged", "count_reason")
        }
        fit["rmse"] = tally.residuals()
        return {"fit": fit, "endmembers": endmembers, "class_fractions": classes}

    def write(self, stage: Path, title: str, tally: Tally) -> None:
        """Write the endmembers and the overview."""
        result, matched = self.result, self.matched
        _report.write_endmembers(stage / "endmembers.csv", matched, result, self.materials)
        labels = {name: getattr(matched, name) for name in ("names", "classes", "wavelengths")}
        labels |= {"bands": matched.bands + 1, "title": title, "preview": tally.preview}
        _picture.write_overview(stage / "overview.png", result, matched.library, **labels)


class OfCover:
    """The same for the fractions of classes."""

    def __init__(self, result: fx.Cover, matched: Matched) -> None:
        self.result, self.sizes = result, Counter(matched.classes or matched.names)
        self.names = names = list(map(plain, result.classes))
        self.maps = {
            key: getattr(result, key) for key in ("fractions", "uncertainty", "brightness", "rmse")
        }
        colours = [(*colour, 255) for colour in plot.class_colours(names).tolist()]
        self.rasters = [
            Raster("fractions.tif", itemgetter("fractions"), names),
            Raster("classes.tif", _largest, ["largest class"], "", names, colours),
            Raster("uncertainty.tif", itemgetter("uncertainty"), names),
            Raster("brightness.tif", itemgetter("brightness"), ["brightness"]),
            _RMSE,
        ]

    def findings(self, tally: Tally) -> dict[str, Any]:
        """Return this kind's part of the summary."""
        columns = (
            x.tolist()
            for x in (self.result.classes, *map(tally.preview.mean, ("fractions", "uncertainty")))
        )
        rows = [
            {
                "band": k,
                "name": name,
                "spectra": self.sizes[name],
                "mean_fraction": mean,
                "mean_uncertainty": doubt,
            }
            for k, (name, mean, doubt) in enumerate(zip(*columns, strict=True), 1)
        ]
        return {
            "fit": {
                "intimate": self.result.intimate,
                "mean_brightness": float(tally.preview.mean("brightness")),
                "rmse": tally.residuals(),
            },
            "endmembers": [],
            "classes": rows,
            "class_fractions": {row["name"]: row["mean_fraction"] for row in rows},
        }

    def write(self, stage: Path, title: str, tally: Tally) -> None:
        """Write the names of the classes and the overview."""
        write_class_names(stage / "classes.tif.aux.xml", self.names)
        _picture.write_overview(
            stage / "overview.png", self.result, title=title, preview=tally.preview
        )


def _largest(maps: dict[str, np.ndarray]) -> np.ndarray:
    return np.where(np.isfinite(maps["rmse"]), maps["fractions"].argmax(axis=-1) + 1, 0)

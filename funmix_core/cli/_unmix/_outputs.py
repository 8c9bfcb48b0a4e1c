"""What the command writes for each kind of result."""

import argparse
import warnings
from collections import Counter
from collections.abc import Callable
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

import funmix_core as fx
from funmix_core._base._messages import plain
from funmix_core.cli._unmix import _report
from funmix_core.cli._unmix._rasters import Raster, write_class_names
from funmix_core.cli._unmix._tally import Tally
from funmix_core.io import Matched
from funmix_core.plot import _classes, _panels, _view
from funmix_core.plot._materials import name_materials, shares
from funmix_core.plot._page import Page

_RMSE = Raster("rmse.tif", itemgetter("rmse"), ["RMSE"], "reflectance")


def files(arguments: argparse.Namespace, method: str | None) -> tuple[str, ...]:
    """Return the files that a method writes, or those of all methods. The summary is the last."""
    own = () if method is None else _report.OF_COVER if method == "cover" else _report.OF_A_FIT
    return (*own, *["image_library.csv"] * arguments.library_from_image, *_report.COMMON)


def size(arguments: argparse.Namespace, matched: Matched) -> int:
    """Return the least that the rasters need for each pixel, in bytes."""
    if arguments.method == "cover":
        return 8 * len(set(matched.classes or matched.names)) + 9
    return 4 * (arguments.n_endmembers if isinstance(arguments.n_endmembers, int) else 1) + 4


def of(result: fx.Unmixing | fx.Cover, matched: Matched) -> "OfFit | OfCover":
    """Return a result's outputs."""
    return OfCover(result, matched) if isinstance(result, fx.Cover) else OfFit(result, matched)


class OfFit:
    """The `maps`, `rasters`, findings and further files of a fit of endmembers."""

    def __init__(self, result: fx.Unmixing, matched: Matched) -> None:
        self.result, self.matched = result, matched
        self.materials = name_materials(result.weights, matched.names, matched.classes)
        self.maps = {"fractions": result.abundances, "rmse": result.rmse}
        names = list(map(str, self.materials))
        self.rasters = [Raster("abundances.tif", itemgetter("fractions"), names), _RMSE]

    def findings(self, tally: Tally) -> dict[str, Any]:
        """Return this kind's part of the summary."""
        result, matched, materials = self.result, self.matched, self.materials

        def spectrum(atom: int) -> dict[str, Any]:
            kind = matched.classes[atom] if matched.classes else None
            return {"index": int(matched.atoms[atom]), "name": matched.names[atom], "class": kind}

        endmembers = []
        candidates = getattr(result, "candidates", [()] * len(materials))
        for k, (material, weights) in enumerate(zip(materials, result.weights, strict=True)):
            used = [atom for atom, _ in shares(weights, range(len(weights)))]
            endmembers.append(
                {
                    "band": k + 1,
                    "material": str(material),
                    "mean_fraction": float(tally.mean()[k]),
                    "atoms": [spectrum(atom) | {"weight": float(weights[atom])} for atom in used],
                    "candidates": [spectrum(c.atom) | {"excess": c.excess} for c in candidates[k]],
                }
            )
        classes = None
        if matched.classes:
            by_atom = tally.mean() @ result.weights
            total = float(by_atom.sum())
            classes = {name: share * total for name, share in shares(by_atom, matched.classes)}
        fit = {
            name: getattr(result, name)
            for name in ("objective", "n_iter", "converged", "count_reason")
        }
        return {"fit": fit, "endmembers": endmembers, "class_fractions": classes}

    def write(self, stage: Path, title: str, tally: Tally) -> None:
        """Write the endmembers and the overview."""
        result, matched = self.result, self.matched
        _report.write_endmembers(stage / "endmembers.csv", matched, result, self.materials)
        spectra = _view.spectra(result, matched.library, matched.names, matched.wavelengths)
        if matched.wavelengths is None:
            spectra = spectra._replace(positions=np.asarray(matched.bands + 1, float))
        sections = result, self.materials, tally.maps(), spectra, title
        write_overview(stage / "overview.png", _panels.overview, *sections)


class OfCover:
    """The same for the fractions of classes."""

    def __init__(self, result: fx.Cover, matched: Matched) -> None:
        self.result, self.sizes = result, Counter(matched.classes or matched.names)
        self.names = names = list(map(plain, result.classes))
        self.maps = {
            key: getattr(result, key) for key in ("fractions", "uncertainty", "brightness", "rmse")
        }
        colours = [(*colour, 255) for colour in _classes.colours(names).tolist()]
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
            x.tolist() for x in (self.result.classes, tally.mean(), tally.mean("uncertainty"))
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
                "mean_brightness": float(tally.mean("brightness")),
            },
            "endmembers": [],
            "classes": rows,
            "class_fractions": {row["name"]: row["mean_fraction"] for row in rows},
        }

    def write(self, stage: Path, title: str, tally: Tally) -> None:
        """Write the names of the classes and the overview."""
        write_class_names(stage / "classes.tif.aux.xml", self.names)
        write_overview(stage / "overview.png", _classes.overview, self.names, tally.maps(), title)


def _largest(maps: dict[str, np.ndarray]) -> np.ndarray:
    return np.where(np.isfinite(maps["rmse"]), maps["fractions"].argmax(axis=-1) + 1, 0)


def write_overview(path: Path, draw: Callable[..., None], *sections: Any) -> None:
    """Draw a page from the maps that were noted, with no further pass over the scene."""
    with warnings.catch_warnings():
        # A name in a script that the font lacks is still whole in the other files.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        draw(page := Page(), *sections)
        page.finish().savefig(path, dpi="figure")

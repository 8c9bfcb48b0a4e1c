"""The command's part in mineral mapping: whether to, by what classes, and what to write."""

import argparse
import warnings
from collections.abc import Iterator
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

import funmix_core as fx
from funmix_core import plot
from funmix_core.cli._common import decide, option, plain
from funmix_core.cli._unmix import _picture
from funmix_core.cli._unmix._names import MINERAL_MAPS
from funmix_core.cli._unmix._rasters import MapFile, write_class_names
from funmix_core.cli._unmix._tally import Tally
from funmix_core.io import Decision, Matched

BYTES = 16
"""That the rasters need for each pixel."""

_NEEDED = 16  # bands from 2000 to 2450 nm, without which minerals are not named unasked
_PRINTED = 0.005  # the share of the scene below which a mineral is only in the summary
# The rasters' classes that follow the minerals, with the colours that they have in the figure.
_WITHOUT_MINERAL = {"unclassified": (40, 40, 40), "vegetation": (92, 104, 78)}


def choose(
    arguments: argparse.Namespace, matched: Matched
) -> tuple[list[str] | None, list[Decision]]:
    """Return each atom's mineral if minerals are to be named, and what was decided."""
    asked = arguments.method == "minerals" or arguments.only is not None
    given = list(matched.classes or ())
    settled = arguments.class_column or fx.library.is_of_minerals(given)
    by_name = not given or (not settled and fx.library.is_of_minerals(matched.names))
    classes = fx.library.mineral_names(matched.names) if by_name else given
    if asked:
        message = f"Mapping {len(set(classes)):,} materials by their absorption features."
        return classes, [decide("minerals", message, "class_column")]
    if not fx.library.is_of_minerals(classes):
        return None, []
    w = matched.wavelengths
    if w is None or np.sum((w >= 2000) & (w <= 2450)) < _NEEDED:
        lack = f"too few bands from 2000 to 2450 nm, {_NEEDED} being needed"
        warnings.warn(
            "the library is of minerals, but no mineral map can be made: there are "
            + (f"no wavelengths (pass {option('image_wavelengths')})" if w is None else lack)
            + ". On real rock, a fit follows brightness and slope, and the spectra that it picks "
            "say little of which minerals are there",
            fx.DataWarning,
            stacklevel=1,
        )
        return None, []
    message = (
        f"The library is of minerals ({len(set(classes)):,} materials), so they are also mapped "
        "by their absorption features. A fit to whole spectra cannot tell which are there."
    )
    return classes, [decide("minerals", message, "method")]


class OfMinerals:
    """The `maps`, `rasters`, findings and further files of `fx.minerals`."""

    def __init__(self, result: fx.Minerals) -> None:
        self.result, self.names = result, list(map(plain, result.classes))
        self.maps = {name: getattr(result, name) for name in ("fit", "best", "depth", "vegetation")}
        # Unlike a pixel with no data, one with no mineral is a finding, and has a value of its own.
        self.legend = [*self.names, *_WITHOUT_MINERAL]
        palette = (*plot.class_colours(self.names).tolist(), *_WITHOUT_MINERAL.values())
        colours = [(*rgb, 255) for rgb in palette]

        def names(rank: int, title: str) -> MapFile:
            def values(maps: dict[str, np.ndarray]) -> np.ndarray:
                best = maps["best"][..., rank]
                index = np.where(best < 0, len(self.names) + (maps["vegetation"] == 1), best)
                return np.where(np.isfinite(maps["fit"]), index + 1, 0)

            return MapFile(MINERAL_MAPS[rank], values, [title], "", self.legend, colours)

        self.rasters = [
            names(0, "first mineral"),
            names(1, "second mineral"),
            MapFile("mineral_depth.tif", itemgetter("depth"), ["first mineral", "second mineral"]),
            MapFile("mineral_fit.tif", itemgetter("fit"), ["share of the absorptions explained"]),
        ]

    def findings(self, tally: Tally) -> dict[str, Any]:
        """Return this kind's part of the summary."""
        shares = tally.preview.tally("best", len(self.names)) / tally.preview.count("fit")
        order = np.argsort(-shares, kind="stable")[: np.count_nonzero(shares)].tolist()
        rows = [{"value": k + 1, "name": self.names[k], "share": float(shares[k])} for k in order]
        vegetation = float(tally.preview.mean("vegetation"))
        unclassified = max(1 - float(shares.sum()) - vegetation, 0.0)
        without = {"vegetation": vegetation, "unclassified": unclassified}
        return {"minerals": rows, "no_mineral": without}

    def write(self, stage: Path, page: dict[str, Any]) -> None:
        """Write the names of the classes and the page."""
        for name in MINERAL_MAPS:
            write_class_names(stage / f"{name}.aux.xml", self.legend)
        title = page["title"].rpartition(" (")[0]
        _picture.write_overview(stage / "minerals.png", self.result, **page | {"title": title})


def describe(summary: dict[str, Any]) -> Iterator[str]:
    """Yield the lines that tell a user which minerals were found, and where none was."""
    rows = summary["minerals"]
    without = summary["no_mineral"]
    yield " pixels  first mineral, by its absorption features"
    main = [row for row in rows if row["share"] >= _PRINTED]
    yield from (f"{row['share']:7.1%}  {plain(row['name'])}" for row in main)
    if rest := rows[len(main) :]:
        others = "1 other," if len(rest) == 1 else f"{len(rest)} others, each"
        yield f"{sum(row['share'] for row in rest):7.1%}  {others} under {_PRINTED:.1%}"
    if without["vegetation"]:
        yield f"{without['vegetation']:7.1%}  vegetation, green or dry, which hides the ground"
    yield f"{without['unclassified']:7.1%}  unclassified: dark, featureless or not in the library"

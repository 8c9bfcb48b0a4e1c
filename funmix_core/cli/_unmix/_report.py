"""The summary, the table of endmembers and the picture."""

import argparse
import csv
import json
import math
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import funmix_core as fx
from funmix_core._base._messages import plain
from funmix_core.cli._unmix._tally import Tally
from funmix_core.io import Matched
from funmix_core.plot import _panels, _view
from funmix_core.plot._materials import Material, shares
from funmix_core.plot._page import Page

_FORMAT_VERSION = 1
# Where a spreadsheet may start a cell, whichever separator it expects, and a formula follows.
_FORMULA = re.compile(r"(^|;)(?=[\s\"]*[=+\-@＝＋－＠])")


def summarise(
    arguments: argparse.Namespace,
    matched: Matched,
    result: fx.Unmixing,
    materials: Sequence[Material],
    tally: Tally,
) -> dict[str, Any]:
    """Return the content of ``summary.json``, but for the warnings."""
    settings = {k: v for k, v in vars(arguments).items() if k not in ("command", "run")}
    for key in ("image", "library", "output"):
        settings[key] = os.path.abspath(settings[key])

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
                "mean_fraction": float(tally.means[k]),
                "atoms": [spectrum(atom) | {"weight": float(weights[atom])} for atom in used],
                "candidates": [spectrum(c.atom) | {"excess": c.excess} for c in candidates[k]],
            }
        )
    classes = None
    if matched.classes:
        by_atom = tally.means @ result.weights
        total = float(by_atom.sum())
        classes = {name: share * total for name, share in shares(by_atom, matched.classes)}
    return {
        "format_version": _FORMAT_VERSION,
        "funmix_version": fx.__version__,
        "settings": settings,
        "decisions": list(matched.decisions),
        "scene": {
            "shape": list(matched.image.shape[:-1]),
            "pixels_used": tally.count,
            "bands_used": (matched.bands + 1).tolist(),
            "atoms_used": len(matched.atoms),
        },
        "fit": {
            "objective": result.objective,
            "n_iter": result.n_iter,
            "converged": result.converged,
            "rmse": tally.residuals(),
        },
        "endmembers": endmembers,
        "class_fractions": classes,
    }


def describe(summary: dict[str, Any]) -> Iterator[str]:
    """Yield the lines that tell a user what was found."""
    yield " #    mean  material"
    for row in summary["endmembers"]:
        atoms, material = row["atoms"], row["material"]
        kind = atoms[0]["class"] if len(atoms) == 1 else None
        kind = f" [{plain(kind)}]" if kind and plain(kind) not in material else ""
        yield f"{row['band']:2} {row['mean_fraction']:7.1%}  {material}{kind}"
        if len(atoms) > 1:
            parts = ", ".join(f"{a['weight']:.0%} {plain(a['name'])}" for a in atoms[:3])
            rest = f" and {len(atoms) - 3} more" if len(atoms) > 3 else ""
            yield f"{'':14}{parts}{rest}"
    yield ""
    if classes := list((summary["class_fractions"] or {}).items()):
        listed = ", ".join(f"{plain(name)} {share:.1%}" for name, share in classes[:8])
        yield f"By class: {listed}" + (f" and {len(classes) - 8} more" if len(classes) > 8 else "")
    rmse, pixels = summary["fit"]["rmse"], summary["scene"]["pixels_used"]
    yield (
        f"Median RMSE: {rmse['median']:.3g} over {pixels:,} pixels, "
        f"{rmse['relative']:.1%} of a typical pixel"
    )


def write_summary(path: Path, summary: dict[str, Any]) -> None:
    """Write strict JSON, in which a number that is not finite is text such as "nan"."""

    def strict(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: strict(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [strict(item) for item in value]
        return str(value) if isinstance(value, float) and not math.isfinite(value) else value

    path.write_text(json.dumps(strict(summary), indent=2) + "\n", encoding="ascii")


def write_endmembers(
    path: Path, matched: Matched, result: fx.Unmixing, materials: Sequence[Material]
) -> None:
    """Write one row for each band, and one column for each endmember."""
    names = [_FORMULA.sub(r"\1'", str(material)) for material in materials]
    first = "band" if matched.wavelengths is None else "wavelength (nm)"
    positions = matched.bands + 1 if matched.wavelengths is None else matched.wavelengths
    # Excel takes a file for UTF-8 only if it has a byte-order mark.
    encoding = "ascii" if "".join(names).isascii() else "utf-8-sig"
    with path.open("w", encoding=encoding, newline="") as file:
        csv.writer(file).writerow([first, *names])
        for position, values in zip(positions, result.endmembers.T, strict=True):
            csv.writer(file).writerow([f"{position:.10g}", *map(str, values)])


def write_overview(
    path: Path,
    title: str,
    matched: Matched,
    result: fx.Unmixing,
    materials: Sequence[Material],
    tally: Tally,
) -> None:
    """Draw the overview from the maps that were noted, with no further pass over the scene."""
    spectra = _view.spectra(result, matched.library, matched.names, matched.wavelengths)
    if matched.wavelengths is None:
        spectra = spectra._replace(positions=np.asarray(matched.bands + 1, float))
    with warnings.catch_warnings():
        # A name in a script that the font lacks is still whole in the other files.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        page = Page()
        _panels.overview(page, result, materials, tally.maps(), spectra, title)
        page.finish().savefig(path, dpi="figure")

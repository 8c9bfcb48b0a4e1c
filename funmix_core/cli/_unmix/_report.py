"""The summary, and the tables of spectra."""

import argparse
import csv
import json
import math
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import funmix_core as fx
from funmix_core.cli._common import plain
from funmix_core.cli._unmix import _minerals
from funmix_core.cli._unmix._plan import Plan
from funmix_core.io import Matched

_FORMAT_VERSION = 1
# Where a spreadsheet may start a cell, whichever separator it expects, and a formula follows.
_FORMULA = re.compile(r"(^|;)(?=[\s\"]*[=+\-@＝＋－＠])")


def summarise(
    arguments: argparse.Namespace,
    plan: Plan,
    matched: Matched,
    pixels: int,
    files: Sequence[str],
    findings: dict[str, Any],
) -> dict[str, Any]:
    """Return the content of ``summary.json``, but for the warnings."""
    settings = {k: v for k, v in vars(arguments).items() if k not in ("command", "run")}
    settings |= {"method": plan.method, **plan.penalty}
    for key in ("image", "library", "mask", "output"):
        settings[key] = settings[key] and os.path.abspath(settings[key])
    return {
        "format_version": _FORMAT_VERSION,
        "funmix_version": fx.__version__,
        "settings": settings,
        "decisions": list(matched.decisions),
        "scene": {
            "shape": list(matched.image.shape[:-1]),
            "pixels_used": pixels,
            "bands_used": (matched.bands + 1).tolist(),
            "atoms_used": len(matched.atoms),
        },
        "files": list(files),
        **findings,
    }


def describe(summary: dict[str, Any]) -> Iterator[str]:
    """Yield the lines that tell a user what was found."""
    if "fit" in summary:
        yield from _describe_fit(summary)
    if "minerals" in summary:
        yield from [""] * ("fit" in summary)
        yield from _minerals.describe(summary["minerals"])
        yield ""


def _describe_fit(summary: dict[str, Any]) -> Iterator[str]:
    hidden = False  # whether some blend's ingredients would pass for minerals on the ground
    if "classes" in summary:
        yield "  #    mean  uncertainty  class"
        rows = sorted(summary["classes"], key=lambda row: -row["mean_fraction"])
        for row in rows[:20]:
            figures = f"{row['band']:3} {row['mean_fraction']:7.1%} {row['mean_uncertainty']:12.1%}"
            yield f"{figures}  {plain(row['name'])}"
        yield from [f"and {len(rows) - 20:,} more"] if len(rows) > 20 else []
        if summary["fit"]["intimate"]:
            yield "\nThe scene fits far better as a mixture of powders, and was unmixed as albedo."
    else:
        yield " #    mean  material"
    for row in summary["endmembers"]:
        atoms, material = row["atoms"], row["material"]
        kind = atoms[0]["class"] if len(atoms) == 1 else None
        kind = f" [{plain(kind)}]" if kind and plain(kind) not in material else ""
        yield f"{row['band']:2} {row['mean_fraction']:7.1%}  {material}{kind}"
        if len(atoms) > 1 and "minerals" in row:
            hidden = True
        elif len(atoms) > 1:
            parts = ", ".join(f"{a['weight']:.0%} {plain(a['name'])}" for a in atoms[:3])
            rest = f" and {len(atoms) - 3} more" if len(atoms) > 3 else ""
            yield f"{'':14}{parts}{rest}"
    yield ""
    if hidden:
        yield "A blend is named by the absorptions of its purest pixels, if they show a mineral."
    elif summary["endmembers"] and (classes := list((summary["class_fractions"] or {}).items())):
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


def write_library(path: Path, matched: Matched) -> None:
    """Write one row for each spectrum, with a name and a class that are our own."""
    positions = (
        [f"band {b + 1}" for b in matched.bands]
        if matched.wavelengths is None
        else matched.wavelengths
    )
    with path.open("w", encoding="ascii", newline="") as file:
        csv.writer(file).writerow(["name", "class", *positions])
        for *labels, values in zip(
            matched.names, matched.classes or (), matched.library, strict=True
        ):
            csv.writer(file).writerow([*labels, *map(str, values)])


def write_endmembers(
    path: Path, matched: Matched, result: fx.Unmixing, materials: Sequence[str]
) -> None:
    """Write one row for each band, and one column for each endmember."""
    names = [_FORMULA.sub(r"\1'", material) for material in materials]
    first = "band" if matched.wavelengths is None else "wavelength (nm)"
    positions = matched.bands + 1 if matched.wavelengths is None else matched.wavelengths
    # Excel takes a file for UTF-8 only if it has a byte-order mark.
    encoding = "ascii" if "".join(names).isascii() else "utf-8-sig"
    with path.open("w", encoding=encoding, newline="") as file:
        csv.writer(file).writerow([first, *names])
        for position, values in zip(positions, result.endmembers.T, strict=True):
            csv.writer(file).writerow([f"{position:.10g}", *map(str, values)])

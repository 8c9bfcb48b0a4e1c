"""The summary, and the tables of spectra."""

import json
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import funmix_core as fx
from funmix_core import gis
from funmix_core.cli._common import AMBIGUOUS, listing, plain
from funmix_core.cli._unmix import _minerals
from funmix_core.io import Matched

_FORMAT_VERSION = 1


def summarise(
    settings: dict[str, Any],
    matched: Matched,
    pixels: int,
    files: Sequence[str],
    findings: dict[str, Any],
) -> dict[str, Any]:
    """Return the content of ``summary.json``, but for the warnings."""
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


def describe(summary: dict[str, Any], brief: bool = False) -> Iterator[str]:
    """Yield the lines that tell a user what was found; if `brief`, none about the calibration."""
    if "minerals" in summary:
        yield from _minerals.describe(summary)
        yield ""
    if "minerals" in summary and "fit" in summary:
        yield "The figures above count the pixels that show a mineral. Those below are the mean"
        yield "abundances of a fit to whole spectra, which follows brightness and slope. On real"
        yield "rock they do not measure the amounts of minerals.\n"
    if "fit" in summary:
        yield from _describe_fit(summary)
    if "classes" in summary and not brief:
        if (kept := summary["fit"]["atoms_kept"]) < (given := summary["scene"]["atoms_used"]):
            yield f"The library was pruned to {kept:,} of its {given:,} spectra."
        if "validation" in summary:
            yield from _describe_plots(summary["validation"])


def _describe_plots(found: dict[str, Any]) -> Iterator[str]:
    plots, corrected = f"{found['plots']:,} plots", found["corrected"]
    if corrected:
        yield f"\nThe {plots} corrected the maps. Leave-one-out mean absolute error and bias:"
    else:
        yield f"\nThe {plots} did not change the maps. Mean absolute error and bias:"
    yield "  error    bias" + "   without plots" * corrected + "  class"
    for row in found["classes"]:
        before = f" {row['uncorrected_error']:7.1%} {row['uncorrected_bias']:+7.1%}" * corrected
        yield f"{row['error']:7.1%} {row['bias']:+7.1%}{before}  {plain(row['name'])}"
    if found["unmeasured"]:
        yield f"Not measured, and so not validated: {listing(map(plain, found['unmeasured']))}"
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
            yield "\nThe scene was unmixed in single-scattering albedo, for intimate mixing."
            yield "The fractions are of the grains' cross-section, not of weight, and their"
            yield "uncertainty leaves that difference out."
    else:
        yield " #    mean  material"
    for row in summary["endmembers"]:
        atoms, material = row["atoms"], row["material"]
        kind = atoms[0]["class"] if len(atoms) == 1 else None
        kind = f" [{plain(kind)}]" if kind and plain(kind) not in material else ""
        if len(atoms) == 1 and _is_unseen(row, summary["endmembers"]):
            kind += " (fits in brightness and slope; its absorption features were not seen)"
        yield f"{row['band']:2} {row['mean_fraction']:7.1%}  {material}{kind}"
        if len(atoms) > 1 and "minerals" in row:
            hidden = True
        elif len(atoms) > 1:
            parts = ", ".join(f"{a['weight']:.0%} {plain(a['name'])}" for a in atoms[:3])
            rest = f" and {len(atoms) - 3} more" if len(atoms) > 3 else ""
            yield f"{'':14}{parts}{rest}"
    yield ""
    yield from _describe_disagreement(summary["endmembers"])
    if hidden:
        yield "A blend is named after the absorption features of its purest pixels, if any."
    elif summary["endmembers"] and (classes := list((summary["class_fractions"] or {}).items())):
        listed = ", ".join(f"{plain(name)} {share:.1%}" for name, share in classes[:8])
        yield f"By class: {listed}" + (f" and {len(classes) - 8} more" if len(classes) > 8 else "")
    rmse, pixels = summary["fit"]["rmse"], summary["scene"]["pixels_used"]
    yield (
        f"Median RMSE: {rmse['median']:.3g} over {pixels:,} pixels, "
        f"{rmse['relative']:.1%} of a typical pixel"
    )
    if "unmodelled" in summary["fit"]:
        share = summary["fit"]["unmodelled"]
        yield f"Unmodelled, which the library cannot explain: {share:.1%} of the pixels"


def _describe_disagreement(rows: list[dict[str, Any]]) -> Iterator[str]:
    """Say which maps differ among equally good fits, if there were several starts."""
    if not rows or "disagreement" not in rows[0]:
        return
    if ambiguous := [row for row in rows if row["disagreement"] > AMBIGUOUS]:
        listed = ", ".join(f"{row['band']} by {row['disagreement']:.2f}" for row in ambiguous)
        yield f"Ambiguous maps, which differ among equally good fits (as an RMS): {listed}."
        yield "The data do not determine them. Try fewer endmembers."
    else:
        largest = max(row["disagreement"] for row in rows)
        yield f"No start gave an equally good fit with other maps (largest RMS: {largest:.3f})."


def _is_unseen(row: dict[str, Any], rows: list[dict[str, Any]]) -> bool:
    """Tell whether an endmember that is one atom may only stand in for bland or dark ground."""
    (atom,), real = row["atoms"], any(len(other["atoms"]) > 1 for other in rows)
    own = {*fx.library.mineral_names([atom["name"]]), atom["class"]}
    return real and "minerals" in row and own.isdisjoint(row["minerals"])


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
    """Write one row for each spectrum, with its name and its class."""
    headings = [f"band {b + 1}" for b in matched.bands]
    if matched.wavelengths is not None:
        headings = list(map(str, matched.wavelengths))
    labels = ("name", matched.names), ("class", matched.classes)
    gis.write_csv(path, [*labels, *zip(headings, matched.library.T, strict=True)])


def write_endmembers(
    path: Path, matched: Matched, result: fx.Unmixing, materials: Sequence[str]
) -> None:
    """Write one row for each band, and one column for each endmember."""
    first = "band" if matched.wavelengths is None else "wavelength (nm)"
    positions = matched.bands + 1 if matched.wavelengths is None else matched.wavelengths
    bands = first, [f"{position:.10g}" for position in positions]
    gis.write_csv(path, [bands, *zip(materials, result.endmembers, strict=True)])

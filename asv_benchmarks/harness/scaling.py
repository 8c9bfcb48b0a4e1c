"""The page that `make bench-gpu` writes: time against pixels on each place, beside NumPy."""

import math

from . import plot
from .cases import pick
from .table import MISSING, hardware, lookup, number, section, title

CALLS = {
    "fits.Pixels": ("`fasun`", "6 endmembers and 498 atoms, in float32"),
    "abundances.Fcls": ("`fcls`", "6 endmembers, in float64"),
    "maps.Cover": ("`cover`", "6 classes and 90 atoms, in float32"),
}


def profile(cases):
    return [*plot.profile(cases), *pick(cases, "maps.Cover.time")]


def heading(places):
    if any(place.endswith("cuda") for place in places):
        return "Time against pixels on a GPU"
    return "CPU run: time against pixels, with no GPU measured"


def _cell(values, benchmark, pixels, place):
    seconds, numpy = (
        lookup(values, benchmark, pixels=pixels, place=where) for where in (place, "numpy-cpu")
    )
    if math.isnan(seconds):
        return MISSING
    alone = place == "numpy-cpu" or math.isnan(numpy)
    return number(seconds, " s") + ("" if alone else f" ({number(numpy / seconds, '×')})")


def write(values, suite, folder, notes=()):
    """Write scaling.md and scaling.png. The page lists the `notes`, and the cases that failed."""
    notes = [*notes, *(f"`{case}` failed." for case, value in values.items() if value is None)]
    values = {case: math.nan if value is None else value for case, value in values.items()}
    parts = [
        f"# {heading(suite.places)}",
        hardware(suite),
        "\n".join(f"- {note}" for note in notes),
        "Median time of a warm call on a generated scene of 224 bands, with its inputs on the "
        "device. In brackets, the speed-up over NumPy.",
    ]
    for benchmark, (name, about) in CALLS.items():
        rows = [
            [f"{pixels:,}", *(_cell(values, benchmark, pixels, place) for place in suite.places)]
            for pixels in sorted({case.get("pixels") for case in pick(values, benchmark)})
        ]
        parts.append(section(name, f"{about}.", ["Pixels", *map(title, suite.places)], rows))
    parts.append("![Time against pixels for fasun and fcls](scaling.png)")
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "scaling.md").write_text("\n\n".join(filter(None, parts)) + "\n", encoding="utf-8")
    plot.draw(values, suite, folder / "scaling.png", heading(suite.places))

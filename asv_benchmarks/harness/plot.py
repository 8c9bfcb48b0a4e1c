"""The scaling plot: time against pixels."""

import math

from .cases import pick
from .table import PAPER_ITERATIONS, hardware, title

COLOURS = {"numpy": "#0072B2", "torch": "#D55E00", "jax": "#009E73", "cupy": "#CC79A7"}


def profile(cases):
    return [
        *pick(cases, "fits.Pixels.time", method="fasun", dtype="float32"),
        *pick(cases, "literal.LiteralPixels.time"),
        *pick(cases, "abundances.Fcls.time", dtype="float64", r=6),
        *pick(cases, "abundances.Spams.time", r=6),
    ]


def draw(values, suite, path, heading=None):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4.8), layout="constrained")
    if heading:
        figure.suptitle(heading)
    fasun, fcls = figure.subplots(1, 2)

    def curve(axes, benchmark, place, label, colour, factor=1):
        cases = [c for c in pick(values, benchmark, place=place) if math.isfinite(values[c])]
        if cases:
            x, y = [c.get("pixels") for c in cases], [factor * values[c] for c in cases]
            axes.plot(x, y, "o-" if place.endswith("cpu") else "s--", color=colour, label=label)

    for place in suite.places:
        label = f"Algorithm 1 as printed, {title(place)}"
        curve(fasun, "literal", place, label, "0.25", PAPER_ITERATIONS)
    curve(fcls, "abundances.Spams", "cpu", "SPAMS, CPU", "0.25")
    for place in suite.places:
        colour = COLOURS[place.split("-")[0]]
        curve(fasun, "fits", place, title(place), colour)
        curve(fcls, "abundances.Fcls", place, title(place), colour)

    ticks = sorted({case.get("pixels") for case in values})
    for axes, name in ((fasun, "fasun, float32, 498 atoms"), (fcls, "fcls, float64")):
        axes.set(title=name, xlabel="Pixels", ylabel="Seconds", xscale="log", yscale="log")
        axes.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
        axes.set_xticks([], minor=True)
        axes.yaxis.set_major_formatter("{x:g}")
        axes.grid(color="0.9")
        axes.spines[["top", "right"]].set_visible(False)
        if axes.lines:
            axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=2, frameon=False)
    note = (
        f"Generated scenes of 224 bands and 6 endmembers. Algorithm 1: {PAPER_ITERATIONS:,} "
        f"iterations, scaled up from a few.\n{hardware(suite)}"
    )
    figure.supxlabel(note, fontsize=8, color="0.3")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)

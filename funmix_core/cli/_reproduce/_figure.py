"""The results as bar charts."""

from pathlib import Path
from typing import Any

import numpy as np

from funmix_core.cli._common import require
from funmix_core.cli._reproduce._methods import NAMES
from funmix_core.cli._reproduce._plan import Case, Plan
from funmix_core.cli._reproduce._store import Store

# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = (
    "#999999",
    "#56B4E9",
    "#009E73",
    "#F0E442",
    "#000000",
    "#CC79A7",
    "#0072B2",
    "#D55E00",
    "#E69F00",
)


def draw(plan: Plan, methods: list[str], store: Store, path: Path) -> None:
    """Save one panel for each experiment."""
    titles = list(dict.fromkeys(row[0].title for row in plan.accuracy))
    count = len(titles) + bool(plan.timing)
    figure = require("matplotlib.figure", "plot").Figure(
        figsize=(max(3.8 * count, 6), 3.6), layout="constrained"
    )
    panels = figure.subplots(1, count, squeeze=False)[0]
    for axes, title in zip(panels, titles, strict=False):
        rows = [row for row in plan.accuracy if row[0].title == title]
        _bars(axes, rows, methods, store, "sre")
        axes.set(title=title, ylabel="SRE (dB)", xticklabels=[row[0].level for row in rows])
    if plan.timing:
        _bars(panels[-1], [[case] for case in plan.timing], methods, store, "seconds")
        names = [case.title for case in plan.timing]
        panels[-1].set(title="Time", ylabel="seconds", yscale="log", xticklabels=names)
    legend = panels[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=max(4, 2 * count), frameon=False)
    figure.savefig(path, dpi=110, metadata={"Software": None})


def _bars(axes: Any, rows: list[list[Case]], methods: list[str], store: Store, field: str) -> None:
    width = 0.84 / len(methods)
    for place, method in enumerate(methods):
        values = np.array([[getattr(r, field) for r in store.results(row, method)] for row in rows])
        axes.bar(
            np.arange(len(rows)) + (place - (len(methods) - 1) / 2) * width,
            values.mean(axis=1),
            width,
            yerr=values.std(axis=1, ddof=1) if values.shape[1] > 1 else None,
            label=method,
            color=_COLOURS[NAMES.index(method)],
        )
    axes.set(xticks=range(len(rows)), axisbelow=True)
    axes.grid(axis="y", color="0.9")
    axes.spines[["top", "right"]].set_visible(False)

"""Fractions against those measured at plots, and against time."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from funmix_core import Validation
from funmix_core._base._extras import require
from funmix_core._base._messages import plain
from funmix_core.plot._classes import add_legend, colours
from funmix_core.plot._page import INK, Page, fitted, literal
from funmix_core.plot._panels import add_title, label_axes

_SHOWN = 12  # classes, the most common first


def validation(page: Page, names: Sequence[str], found: Validation) -> None:
    """Add the estimated fractions against the measured ones, for each class that was measured."""
    note = "from the library alone: the plots gave no correction"
    if found.corrected:
        note = "dots: corrected by the other plots; grey rings: from the library alone"
    page.heading(f"Estimated against measured, at {found.plots:,} plots", note)
    measured_classes = np.flatnonzero(~np.isnan(found.measured).all(axis=0))
    shown = measured_classes[_common((found.measured + found.estimated)[:, measured_classes])]
    palette = colours(names) / 255
    cell = page.width / (3 if len(shown) in (1, 2, 3, 5, 6) else 4)
    columns, side = round(page.width / cell), cell - 0.75
    for place, k in enumerate(shown):
        row, column = divmod(place, columns)
        limits = {"xlim": (-0.03, 1.03), "ylim": (-0.03, 1.03)}
        axes = page.axes(0.6 + column * cell, 0.4 + row * (side + 1), side, side, **limits)
        axes.axline((0, 0), (1, 1), color="0.5", lw=0.8)
        measured = found.measured[:, k]
        if found.corrected:
            axes.plot(measured, found.uncorrected[:, k], "o", ms=3.5, mfc="none", mec="0.65")
        axes.plot(measured, found.estimated[:, k], "o", ms=5, mfc=palette[k], mec=INK, mew=0.4)
        label_axes(axes, "Measured", "" if column else "Estimated")
        figures = f"MAE {found.error[k]:.3f}, bias {found.bias[k]:+.3f}"
        add_title(axes, f"{fitted([names[k]], side, 9)}\n{figures}")
    page.advance(math.ceil(len(shown) / columns) * (side + 1))


def series(
    page: Page, dates: Sequence[Any], names: Sequence[str], means: Mapping[str, np.ndarray]
) -> None:
    """Add a wide panel for the first of the means (t, c), and small ones for the others."""
    page.heading("Time series of fractions", "means over the pixels that have data on each date")
    labels = list(map(plain, dates))
    dated = all(len(label) >= 7 and label[4] == "-" for label in labels)
    try:
        x: Any = np.array(labels, "datetime64[s]") if dated else None
    except ValueError:
        x = None
    order = np.arange(len(labels)) if x is None else np.argsort(x, kind="stable")
    (first, whole), *rest = means.items()
    shown, palette = _common(whole), colours(names) / 255

    def panel(title: str, values: np.ndarray, left: float, width: float, height: float) -> Any:
        axes = page.axes(left + 0.6, 0.25, width - 0.7, height, ylim=(-0.03, 1.03))
        for k in shown:  # a date without data breaks the line
            at = order if x is None else x[order]
            axes.plot(at, values[order, k], "o-", color=palette[k], lw=1.6, ms=4)
        most = max(2, int(width))
        if x is None:
            ticks = order[:: math.ceil(len(order) / most)]
            texts = [fitted([labels[k]], (width - 0.8) / len(ticks), 8) for k in ticks]
            axes.set_xticks(ticks, texts, **literal())
        else:
            calendar = require("matplotlib.dates", "plot")
            axes.xaxis.set_major_locator(ticks := calendar.AutoDateLocator(None, 2, most + 4))
            axes.xaxis.set_major_formatter(calendar.ConciseDateFormatter(ticks))
            axes.xaxis.offsetText.set_size(8)
        label_axes(axes, "", "" if left else "Mean fraction")
        add_title(axes, fitted([plain(title)], width - 0.7, 9))
        return axes

    axes = panel(first, whole, 0, page.width - 2, 3.0)
    add_legend(axes, axes.lines, [names[k] for k in shown])
    page.advance(3.9)
    for start in range(0, len(rest), 3):
        for column, (title, values) in enumerate(rest[start : start + 3]):
            panel(title, values, column * page.width / 3, page.width / 3, 1.6)
        page.advance(2.4)


def _common(fractions: np.ndarray) -> np.ndarray:
    return np.sort(np.argsort(-np.nansum(fractions, axis=0), kind="stable")[:_SHOWN])

"""The sections of a figure of `cover`, and the colours of classes."""

import colorsys
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from funmix_core._fasun._materials import Material
from funmix_core.plot import _panels
from funmix_core.plot._page import INK, Page, fitted, literal
from funmix_core.plot._view import Maps

_SHOWN = 12  # classes that get a map of their own, and a line of the legend
_THIN_LINES = 10  # spectra that are drawn of each class
_UNMODELLED = 0, 0, 0  # no class is black
_USUAL = {
    r"water": "#2f6fbf",
    r"npv|non.?photo\w*.*|dry .*|litter": "#d9c36c",
    r"trees?|forest": "#1c6b34",
    r"(low |green )?vegetation|veg|gv|pv|grass": "#7cc15a",
    r"(bare )?soil|sand|dirt": "#a9743f",
    r"impervious|roofs?|urban|buildings?": "#c8443c",
    r"pavement|roads?|asphalt": "#55555f",
    r"snow|ice": "#bfe8f5",
}


def colours(names: Sequence[str]) -> np.ndarray:
    """Return (c, 3) bytes: the colour that maps give a kind of ground, or else a distinct one."""
    usual, chosen = dict(_USUAL), []
    for k, name in enumerate(names):
        if key := next((key for key in usual if re.fullmatch(key, name.lower())), None):
            chosen.append(list(bytes.fromhex(usual.pop(key)[1:])))
        else:
            tone = colorsys.hls_to_rgb((0.08 + 0.382 * k) % 1, (0.55, 0.4, 0.7)[k % 3], 0.6)
            chosen.append([round(255 * part) for part in tone])
    return np.array(chosen, np.uint8)


def fractions(page: Page, names: Sequence[str], maps: Maps) -> None:
    """Add a map of each class, or of the most common ones."""
    shown = _common(maps)
    few = maps._replace(abundances=maps.abundances[..., shown], means=maps.means[shown])
    _panels.abundances(page, [Material((names[k],), number=k + 1) for k in shown], few)


class Members(NamedTuple):
    """The library's spectra, by class."""

    spectra: np.ndarray  # (m, p)
    labels: np.ndarray  # (m,) each one's class
    positions: np.ndarray  # (p,)
    x_label: str


def overview(
    page: Page, names: Sequence[str], maps: Maps, title: str | None, members: Members | None
) -> None:
    """Add the dominant class, the fractions, the spectra, the uncertainty and the residual."""
    notes = _panels.open_page(page, maps, title)
    flagged = ""
    if maps.unmodelled is not None and (count := np.sum(maps.unmodelled == 1)):
        share = count / np.isfinite(maps.unmodelled).sum()
        flagged = f"the library cannot explain {max(share, 0.001):.1%} of the pixels"
    if _panels.is_map(maps):
        marks = flagged and f"black: {flagged}"
        page.heading("Dominant class", "; ".join(filter(None, (marks, notes))))
        _largest(page, names, maps)
    some = f"the {_SHOWN} most common of {len(names):,} classes" if len(names) > _SHOWN else ""
    page.heading("Fractions", some)
    fractions(page, names, maps)
    if members is not None:
        page.heading("Spectra", "thick: the median of a class; thin: some of its spectra")
        _spectra(page, names, _common(maps), members)
    page.heading("Uncertainty and residual", "" if _panels.is_map(maps) else flagged)
    height, half = 2.6, page.width / 2
    assert maps.uncertainty is not None
    doubt = maps.uncertainty.max(axis=-1)
    typical = float(np.median(doubt[np.isfinite(doubt)])) if np.isfinite(doubt).any() else np.nan
    words = "Uncertainty", f"Largest uncertainty of any class: median {typical:.2f}"
    _panels.residual(page, maps._replace(rmse=doubt), 0, half, height, words)
    _panels.residual(page, maps, half, half, height)
    page.advance(height + _panels.FRAME)


def add_legend(axes: Any, lines: Sequence[Any], names: Sequence[str]) -> None:
    """Name the lines, to the right of a chart."""
    # A label that starts with an underscore would be hidden, so the texts are set afterwards.
    place = {"loc": "upper left", "bbox_to_anchor": (1.01, 1)}
    legend = axes.legend(lines, ["-"] * len(lines), fontsize=9, frameon=False, **place)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=fitted([name], 1.4, 9), **literal(color=INK))


def _spectra(page: Page, names: Sequence[str], shown: np.ndarray, members: Members) -> None:
    axes, palette = page.axes(0.7, 0, page.width - 2.8, 2.6), colours(names) / 255
    draw, lines = _panels.curves(members.positions), []
    for k in shown:
        own = members.spectra[members.labels == k]
        for spectrum in own[:: -(-len(own) // _THIN_LINES)]:
            draw(axes, spectrum, color=palette[k], lw=0.5, alpha=0.5)
        lines.append(draw(axes, np.median(own, axis=0), color=palette[k], lw=2.2, zorder=3))
    y_label = "Reflectance" if np.median(members.spectra) <= 1.5 else "Value"
    _panels.label_axes(axes, members.x_label, y_label)
    add_legend(axes, lines, [names[k] for k in shown])
    page.advance(2.6 + 0.65)


def _common(maps: Maps) -> np.ndarray:
    return np.sort(np.argsort(-maps.means, kind="stable")[:_SHOWN])


def _largest(page: Page, names: Sequence[str], maps: Maps) -> None:
    """Add the map of each pixel's dominant class, with a legend that gives the mean fractions."""
    palette, used = colours(names), np.isfinite(maps.rmse)
    picture = np.where(used[..., None], palette[maps.abundances.argmax(axis=-1)], 204)
    if maps.unmodelled is not None:
        picture[maps.unmodelled == 1] = _UNMODELLED
    aspect = _panels.proportion(maps)
    count = 1 + (page.backdrop is not None)
    width = min((0.62, 0.35)[count - 1] * page.width, 4.6 / aspect)
    top, right = 0.22 * (count - 1), count * (width + 0.14)
    if page.backdrop is not None:
        _panels.add_scene(page, 0, top, width, width * aspect)
    axes = page.axes(right - width - 0.14, top, width, width * aspect, xticks=[], yticks=[])
    axes.imshow(picture.astype(np.uint8), aspect="auto", interpolation="nearest")

    shown = sorted(_common(maps), key=lambda k: -maps.means[k])
    height, room = 0.3 * len(shown), min(page.width - right - 2.2, 4.0)
    bars = page.axes(right + 2.2, 0.25, room, height)
    values = maps.means[shown]
    bars.barh(range(len(shown)), values, 0.7, color=palette[shown] / 255)
    labels = [f"{fitted([names[k]], 1.6, 9)}  {maps.means[k]:.1%}" for k in shown]
    bars.set_yticks(range(len(shown)), labels, **literal(size=9))
    bars.set(xticks=[], xlim=(0, np.nanmax([*values, 0.01])), ylim=(len(shown) - 0.5, -0.5))
    bars.spines[["top", "right", "bottom"]].set_visible(False)
    _panels.add_title(bars, "Mean fraction")
    page.advance(max(top + width * aspect, height + 0.25) + 0.25)

"""The page of `minerals`: the map, and the evidence for each main name."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from funmix_core import Minerals
from funmix_core._base._messages import plain
from funmix_core._minerals._depths import continuum_bands
from funmix_core._minerals._kernels.absorptions import GAP, hull
from funmix_core._minerals._kernels.matching import MAX_NDVI
from funmix_core.plot import _classes, _panels, _view
from funmix_core.plot._backdrop import scale_bar
from funmix_core.plot._page import INK, Page, fitted, literal
from funmix_core.plot._preview import Preview

_LISTED, _DRAWN = 12, 8  # minerals in the legend, and with their absorptions
_MAIN = 0.005  # the share of the scene from which a mineral's absorptions are drawn
_USUAL_CENTRE = 2200  # nm near which they are drawn for a result that does not say where they lie
_NO_DATA = 204  # a light grey
_WITHOUT_MINERAL = {"unclassified": (40, 40, 40), "vegetation": (92, 104, 78)}
"""The colours of the pixels that get no mineral. They are dull, so that minerals stand out."""
_LEGEND_WIDTH = 3.6  # inches, with its margin
_MAP_HEIGHT = 7.0  # the most inches that the map of the first mineral may take
_SMALL_MAP = 0.6  # the most that any other panel may have of that map's width and height
# Minerals that often lie side by side get colours that are far apart, the same in every map.
_USUAL = {
    "alunite": "d62839",
    "kaolinite": "f4d03f",
    "halloysite": "f7ecb0",
    "dickite": "f08a24",
    "pyrophyllite": "f7a8c4",
    "montmorillonite": "4aa3df",
    "muscovite": "2fa84f",
    "illite": "a4dc8c",
    "chlorite": "0b6b57",
    "epidote": "9aa61f",
    "calcite": "2743b8",
    "dolomite": "a9b4f5",
    "gypsum": "ffffff",
    "jarosite": "a66a1f",
    "chalcedony": "8e44ad",
    "opal": "c9a0e8",
    "buddingtonite": "f03cd4",
}


def colours(names: Sequence[str]) -> np.ndarray:
    """Return (c, 3) bytes: a mineral's own colour, or else that of `_classes.colours`."""
    chosen = _classes.colours(names)
    for k, name in enumerate(names):
        if name.lower() in _USUAL:
            chosen[k] = list(bytes.fromhex(_USUAL[name.lower()]))
    return chosen


def overview(page: Page, result: Minerals, title: str | None, preview: Preview | None) -> None:
    """Add the map of the first mineral, smaller maps of all else, and the absorption features."""
    names = list(map(plain, result.classes))
    drawn = result if preview is None else preview._into(result)
    given = {name: getattr(drawn, name) for name in ("best", "depth", "fit", "vegetation")}
    found, step = _view.thinned({k: x for k, x in given.items() if x is not None}, result.band_axis)
    best, depth, fit = found["best"], found["depth"], found["fit"]
    used = np.isfinite(fit)
    vegetation = found.get("vegetation", np.zeros(fit.shape)) == 1
    total = max(used.sum(), 1)
    shares, seconds = (
        np.bincount(best[..., rank][used] + 1, minlength=len(names) + 1)[1:] / total
        for rank in range(2)
    )
    plants = vegetation.sum() / total
    if preview is not None:
        shares = preview.tally("best", len(names)) / max(preview.count("fit"), 1)
        plants = float(preview.mean("vegetation")) if "vegetation" in preview.maps else plants
        step *= preview.step
    maps = _view.Maps(depth, fit, step, shares, np.nan)
    palette = colours(names)

    notes = _panels.open_page(page, maps, title)
    why = f"vegetation: an NDVI above {MAX_NDVI}, or the absorption features of plants"
    page.heading("Minerals", "; ".join(filter(None, [why if plants else "", notes])))
    pictures = np.vstack([palette, _WITHOUT_MINERAL["unclassified"]])[best].astype(np.uint8)
    pictures[vegetation] = _WITHOUT_MINERAL["vegetation"]
    pictures[~used] = _NO_DATA
    aspect = _panels.proportion(maps) if _panels.is_map(maps) else None
    width = min(page.width - _LEGEND_WIDTH, _MAP_HEIGHT / (aspect or 1))
    height = 0.0
    if aspect:
        axes = _picture(page, pictures[:, :, 0], 0, width, width * aspect, "First mineral")
        scale_bar(axes, page.backdrop)
        height = width * aspect + 0.25
    page.advance(max(height, _legend(page, names, palette, shares, seconds, plants)) + 0.3)

    if aspect:
        _small_maps(page, maps, pictures[:, :, 1], _SMALL_MAP * width, aspect)
    else:
        _depth_and_fit(page, maps, 0, page.width / 2, 2.6)
        page.advance(2.6 + _panels.FRAME)

    order = np.argsort(-shares, kind="stable")[:_DRAWN]
    if main := [k for k in order if shares[k] >= _MAIN and np.isfinite(result.observed[k, 0])]:
        key = "thick: the pixels' mean; thin: their library spectrum, scaled; bar: their mean depth"
        page.heading("Absorption features", key)
        titles = [f"{names[k]}  {shares[k]:.1%}" for k in main]
        depths = [depth[..., 0][best[..., 0] == k] for k in main]
        _absorptions(page, result, main, titles, palette, depths)


def _picture(
    page: Page, picture: np.ndarray, left: float, width: float, height: float, title: str
) -> Any:
    """Add a map of colours (rows, cols, 3), and return its axes."""
    axes = page.axes(left, 0.25, width, height, xticks=[], yticks=[])
    axes.imshow(picture, aspect="auto", interpolation="nearest")
    _panels.add_title(axes, title)
    return axes


def _small_maps(
    page: Page, maps: _view.Maps, second: np.ndarray, max_width: float, aspect: float
) -> None:
    """Add a row of the scene if it is known, the second mineral, the depth and the fit."""
    pictures = 1 + (page.backdrop is not None)
    bar = 0.8  # the further inches that a map with a colour bar needs
    cell = (page.width - 2 * bar) / (pictures + 2)
    width = min(cell - 0.15, max_width)
    height = width * aspect
    page.advance(0.15)
    if page.backdrop is not None:
        _panels.add_scene(page, 0, 0.25, width, height)
    _picture(page, second, (pictures - 1) * cell, width, height, "Second mineral")
    # `residual` draws a map 0.35 inches taller than the histogram whose height it is given.
    _depth_and_fit(page, maps, pictures * cell, cell + bar, height - 0.35)
    page.advance(max(height, 1.2) + 0.55)


def _depth_and_fit(page: Page, maps: _view.Maps, left: float, cell: float, height: float) -> None:
    """Add the first mineral's band depth and the fit, side by side, as maps or histograms."""
    depth = maps._replace(rmse=maps.abundances[..., 0])
    _panels.residual(page, depth, left, cell, height, ("Depth", "Band depth: not an abundance"))
    _panels.residual(
        page, maps, left + cell, cell, height, ("Fit", "Fraction of features explained")
    )


def _legend(
    page: Page,
    names: Sequence[str],
    palette: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    vegetation: float,
) -> float:
    """Add the share of the pixels in which each mineral is first and second; return the height."""
    shown = [k for k in np.lexsort((-second, -first)) if first[k] + second[k] >= _MAIN / 5][
        :_LISTED
    ]
    rows: list[tuple[Any, ...]]
    rows = [(names[k], palette[k] / 255, f"{first[k]:.1%}", f"{second[k]:.1%}") for k in shown]
    others = np.delete([first, second], shown, axis=1).sum(axis=1)
    if others.max() >= _MAIN / 5:
        rows.append(("other minerals", None, *(f"{share:.1%}" for share in others)))
    without = {"vegetation": vegetation, "unclassified": max(1 - first.sum() - vegetation, 0)}
    for name, share in without.items():
        if share or name == "unclassified":
            rows.append((name, np.divide(_WITHOUT_MINERAL[name], 255), f"{share:.1%}", ""))
    height = 0.24 * (len(rows) + 1)
    axes = page.axes(page.width - 3.4, 0, 3.4, height, xlim=(0, 3.4), ylim=(len(rows), -1))
    axes.set_axis_off()
    for y, (name, colour, *figures) in enumerate([("Pixels", None, "first", "second"), *rows], -1):
        if colour is not None:
            axes.barh(y + 0.5, 0.22, 0.7, 0.02, color=colour, edgecolor="0.5", linewidth=0.5)
        style = literal(size=9, color=INK, va="center")
        axes.text(0.34, y + 0.5, fitted([name], 1.75, 9), **style)
        for x, figure in zip((2.7, 3.4), figures, strict=True):
            axes.text(x, y + 0.5, figure, ha="right", **style)
    return height


def _absorptions(
    page: Page,
    result: Minerals,
    main: list[Any],
    titles: list[str],
    palette: np.ndarray,
    depths: list[np.ndarray],
) -> None:
    """Add each main mineral's mean pixel over its atom, with their continua divided out."""
    w, cell = result.wavelengths, (page.width - 0.2) / 4
    for place, (k, title, depth) in enumerate(zip(main, titles, depths, strict=True)):
        spectra = np.stack([result.observed[k], result.reference[k]])
        centre = _USUAL_CENTRE if result.feature_centres is None else result.feature_centres[k]
        inside = continuum_bands(w, centre)
        seen, known = _dips(w[inside], spectra[:, inside])
        known = known * (known @ seen) / (known @ known or 1)
        breaks = np.flatnonzero(np.diff(w[inside]) > GAP) + 1
        x, seen, known = (np.insert(v, breaks, np.nan) for v in (w[inside], seen, known))
        axes = page.axes(0.7 + place % 4 * cell, 0.25 + place // 4 * 2.3, cell - 0.6, 1.55)
        axes.plot(x, 1 - seen, color=INK, lw=3.2)
        axes.plot(x, 1 - seen, color=palette[k] / 255, lw=2.2)
        axes.plot(x, 1 - known, color=INK, lw=0.9)
        if result.feature_centres is not None and depth.size:
            axes.vlines(centre, 1 - depth.mean(), 1, color="0.55", lw=2.5, zorder=0)
        axes.locator_params(nbins=5)
        _panels.label_axes(axes, "Wavelength (nm)", "" if place % 4 else "Continuum removed")
        _panels.add_title(axes, fitted([title], cell - 0.6, 9))
    page.advance(-(-len(main) // 4) * 2.3 + 0.1)


def _dips(w: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """Return the share by which spectra (k, q) lie below their hulls."""
    return 1 - spectra / np.maximum(hull(np, w, spectra), 1e-6)

"""Figures of a result. Needs the ``plot`` extra, which is imported when a figure is made.

Each function returns a new `matplotlib.figure.Figure` that pyplot does not know of; keep it with
its ``savefig``. Results may have any array type and either layout.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from funmix_core import Cover, Minerals, Unmixing
from funmix_core._base import _checks
from funmix_core._base._messages import plain
from funmix_core._base._typing import Array
from funmix_core._call._labels._arguments import on_atoms
from funmix_core._fasun._result import require_unmixing
from funmix_core.plot import _charts, _classes, _minerals, _panels, _view
from funmix_core.plot._backdrop import Backdrop, colour_bands
from funmix_core.plot._page import Page
from funmix_core.plot._preview import Preview

if TYPE_CHECKING:
    import numpy as np
    from matplotlib.figure import Figure

__all__ = [
    "Backdrop",
    "Preview",
    "abundances",
    "class_colours",
    "colour_bands",
    "convergence",
    "endmembers",
    "overview",
    "residual",
    "series",
    "validation",
]


def overview(
    result: Unmixing | Cover | Minerals,
    library: Array | None = None,
    *,
    names: Sequence[str] | None = None,
    classes: Sequence[str] | None = None,
    wavelengths: Array | None = None,
    title: str | None = None,
    bands: Array | None = None,
    preview: Preview | None = None,
    backdrop: Backdrop | None = None,
) -> Figure:
    """Draw the abundances, the endmembers, the residual and the convergence on one page.

    For a `Cover`, draw its dominant class, fractions, uncertainty and residual. For `Minerals`,
    draw the mineral map, and the main minerals' absorption features over the library's. These need
    nothing but the result. Given the library and its `classes`, the page of a `Cover` shows their
    spectra too.

    Parameters
    ----------
    result : Unmixing, Cover or Minerals
    library : (m, p) array_like
        The library that `result` was fitted with; (p, m) if that was with ``band_axis=0``.
    names, classes : sequence of str, optional
        The name and the class of each of the m atoms.
    wavelengths : (p,) array_like, optional
        Band centres in nm. Lines are broken at gaps between them.
    title : str, optional
    bands : (p,) array_like, optional
        Without `wavelengths`, the numbers to draw the bands at; by default 1 to p.
    preview : Preview, optional
        The maps of a lazy result, if they were noted while it was written.
    backdrop : Backdrop, optional
        The scene in colour, to draw beside the maps with a scale bar.

    Returns
    -------
    matplotlib.figure.Figure
    """
    page, view = Page(backdrop=backdrop), _view.maps if preview is None else preview._drawn
    if isinstance(result, Minerals):
        _minerals.overview(page, result, title, preview)
        return page.finish()
    if isinstance(result, Cover):
        members = None
        if library is not None and classes is not None:
            members = _members(result, library, classes, wavelengths, bands)
        _classes.overview(page, list(map(plain, result.classes)), view(result), title, members)
        return page.finish()
    materials = require_unmixing(result)._materials(names, classes)
    if library is None:
        raise TypeError("the overview of an Unmixing needs the library that it was fitted with")
    spectra = _view.spectra(result, library, names, wavelengths, bands)
    _panels.overview(page, result, materials, view(result), spectra, title)
    return page.finish()


def _members(
    result: Cover, library: Any, classes: Any, wavelengths: Any, bands: Any
) -> _classes.Members:
    spectra, atoms, known = _view.library_of(result, library)
    found, labels = _checks.labels("classes", on_atoms(atoms, "classes", classes), len(spectra))
    if found.tolist() != result.classes.tolist():
        raise ValueError("classes are not those of the result; pass the ones that cover was given")
    return _classes.Members(
        spectra, labels, *_view.band_positions(spectra.shape[1], wavelengths, bands, known)
    )


def abundances(
    result: Unmixing | Cover,
    *,
    names: Sequence[str] | None = None,
    classes: Sequence[str] | None = None,
) -> Figure:
    """Draw a map of each abundance or fraction, all on one colour scale from 0 to 1.

    Pixels that were left out are grey. A large map is decimated to about a million pixels, and a
    list of pixels gets histograms instead.

    Parameters
    ----------
    result : Unmixing or Cover
        With abundances or fractions (rows, cols, r) or (n, r).
    names, classes : sequence of str, optional
        The name and the class of each of the m atoms.

    Returns
    -------
    matplotlib.figure.Figure
    """
    page = Page()
    if isinstance(result, Cover):
        _classes.fractions(page, list(map(plain, result.classes)), _view.maps(result))
    else:
        _panels.abundances(
            page, require_unmixing(result)._materials(names, classes), _view.maps(result)
        )
    return page.finish()


def endmembers(
    result: Unmixing,
    library: Array,
    *,
    names: Sequence[str] | None = None,
    classes: Sequence[str] | None = None,
    wavelengths: Array | None = None,
) -> Figure:
    """Draw each endmember with the two atoms that are nearest to it in Euclidean distance.

    Parameters
    ----------
    result : Unmixing
    library : (m, p) array_like
    names, classes : sequence of str, optional
    wavelengths : (p,) array_like, optional
        As for `overview`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    page = Page()
    materials = require_unmixing(result)._materials(names, classes)
    _panels.endmembers(page, materials, _view.spectra(result, library, names, wavelengths))
    return page.finish()


def residual(result: Unmixing | Cover) -> Figure:
    """Draw the map of each pixel's RMSE, or its histogram for a list of pixels.

    Parameters
    ----------
    result : Unmixing or Cover
        With rmse (rows, cols) or (n,).

    Returns
    -------
    matplotlib.figure.Figure
    """
    page = Page(6.0)
    _panels.residual(page, _view.maps(result), 0, page.width, 4.0)
    page.advance(4.0 + _panels.FRAME)
    return page.finish()


def convergence(result: Unmixing) -> Figure:
    """Draw the objective and the stationarity against the iteration.

    Parameters
    ----------
    result : Unmixing

    Returns
    -------
    matplotlib.figure.Figure
    """
    page = Page(9.0)
    _panels.convergence(page, require_unmixing(result), 0, page.width, 2.6)
    page.advance(2.6 + _panels.FRAME)
    return page.finish()


def validation(result: Cover) -> Figure:
    """Draw each class's estimated fractions against those measured at the plots.

    Parameters
    ----------
    result : Cover
        From ``cover`` with ``plots=``.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not isinstance(result, Cover) or result.validation is None:
        raise ValueError("result has no validation; pass plots= to cover, and draw its result")
    _charts.validation(page := Page(), list(map(plain, result.classes)), result.validation)
    return page.finish()


def series(dates: Sequence[Any], classes: Sequence[str], means: Mapping[str, Array]) -> Figure:
    """Draw mean fractions over time.

    Parameters
    ----------
    dates : sequence, length t
        Dates, or text. Text such as ``"2024-05-01"`` is placed by its date, and other text evenly.
    classes : sequence of str, length c
    means : mapping of str to (t, c) array_like
        The title and the fractions of each panel, such as a zone's. The first is drawn large.

    Returns
    -------
    matplotlib.figure.Figure
    """
    panels = {title: _checks.on_host(values).astype(float) for title, values in means.items()}
    if (shapes := {x.shape for x in panels.values()}) != {(len(dates), len(classes))}:
        raise ValueError(
            f"each of means must have a row for each of {len(dates)} dates and a column for each "
            f"of {len(classes)} classes; got the shapes {sorted(shapes)}"
        )
    _charts.series(page := Page(), dates, list(map(plain, classes)), panels)
    for axes in page.figure.axes:  # Every panel spans all dates, also those that it has no data on.
        for line in axes.lines:
            axes.update_datalim([(x, 0) for x, _ in line.get_xydata()], updatey=False)
        axes.autoscale_view(scaley=False)
    return page.finish()


def class_colours(names: Sequence[str]) -> np.ndarray:
    """Return the colours that the figures give to classes, for a raster's colour table.

    Parameters
    ----------
    names : sequence of str
        The c classes, in the result's order.

    Returns
    -------
    (c, 3) numpy.ndarray
        Red, green and blue, as bytes.
    """
    return _minerals.colours(list(map(plain, names)))

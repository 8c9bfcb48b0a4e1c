"""The mean of a map in each of many zones."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base._checks import bare
from ..io import Image
from ._footprints import Layer, as_features, locate
from ._grid import pixel_areas

_STRIP_VALUES = 2**20  # summed at one time, as float64


class ZonalMeans:
    """The means of c maps in n zones, over the blocks that have been added; see `zonal_means`.

    Attributes
    ----------
    features : Features
        The zones.
    mean : ndarray, shape (n, c)
        Over the pixels used; NaN for a zone with none.
    area : ndarray, shape (n, c)
        Square metres of each class in the pixels used; NaN if the image has no map projection.
    pixels_used, pixels_left_out : ndarray of int, shape (n,)
        The zone's pixels in the image that have values, and those that have NaN.
    share_outside : ndarray, shape (n,)
        How much of the zone lies beyond the image, from 0 to 1.
    """

    def __init__(self, zones: Layer, image: Image) -> None:
        self.features = as_features(zones)
        found = locate(self.features, image)
        self._runs = runs = found.runs.take(np.argsort(found.runs.row, kind="stable"))
        self._shape, self._pixels = image.data.shape[:2], found.pixels
        middles = np.column_stack([(runs.start + runs.stop) / 2, runs.row + 0.5])
        ground = pixel_areas(image, middles)
        self._unit = 1.0 if np.isfinite(ground).all() else np.nan
        self._weights = runs.weight * np.nan_to_num(ground, nan=1)
        self._sums: NDArray[Any] | None = None
        self._total = np.zeros(len(found.pixels))
        self.pixels_used = np.zeros(len(found.pixels), int)
        self.share_outside = 1 - found.inside

    def __repr__(self) -> str:
        content = "no maps yet" if self._sums is None else f"mean={self._sums.shape}"
        return (
            f"ZonalMeans({len(self._total):,} zones of {self.features.source!r}, {content}, "
            f"{self.pixels_used.sum():,} pixels used)"
        )

    def add(self, values: Any, corner: tuple[int, ...] = (0, 0)) -> None:
        """Take in a block of the maps. Each pixel is to be added once.

        Parameters
        ----------
        values : (height, width, c) array_like
            NaN where a pixel is left out.
        corner : (int, int)
            The row and the column of the image at which the block starts.
        """
        shape = np.shape(values)
        if len(shape) != 3 or min(corner) < 0 or (np.add(corner, shape[:2]) > self._shape).any():
            raise ValueError(
                f"maps of shape {shape} at {corner} are not on the image's grid of {self._shape}; "
                "give them as (rows, cols, classes)"
            )
        if self._sums is None:
            self._sums = np.zeros((len(self._total), shape[2]))
        step = max(1, _STRIP_VALUES // (shape[1] * shape[2]))
        for top in range(0, shape[0], step):
            self._sums += self._strip(
                np.asarray(values[top : top + step]), corner[0] + top, corner[1]
            )

    def _strip(self, values: NDArray[Any], top: int, left: int) -> NDArray[Any] | float:
        """Count a few rows and return their sums. A run's is a difference of running sums."""
        height, width, c = values.shape
        here = slice(*np.searchsorted(self._runs.row, (top, top + height)))
        runs, weights = self._runs.take(here), self._weights[here]
        if not len(weights):
            return 0.0
        used = np.isfinite(values).all(axis=-1)
        running = np.zeros((c + 1, height, width + 1))
        np.copyto(running[:c, :, 1:], np.moveaxis(values, -1, 0), where=used)
        running[c, :, 1:] = used
        np.cumsum(running, axis=-1, out=running)
        row, start, stop = runs.row - top, runs.start - left, runs.stop - left
        *sums, counts = running[:, row, stop.clip(0, width)] - running[:, row, start.clip(0, width)]

        def by_zone(terms: NDArray[Any]) -> NDArray[Any]:
            return np.bincount(runs.feature, terms, len(self._total))

        self.pixels_used += by_zone(counts).astype(int)
        self._total += by_zone(counts * weights)
        return np.column_stack([by_zone(terms * weights) for terms in sums])

    @property
    def mean(self) -> NDArray[Any]:
        """The mean of each map in each zone, (n, c)."""
        return self._summed() / np.where(self.pixels_used, self._total, np.nan)[:, None]

    @property
    def area(self) -> NDArray[Any]:
        """The square metres of each class in each zone, (n, c)."""
        return np.where(self.pixels_used[:, None], self._summed() * self._unit, np.nan)

    @property
    def pixels_left_out(self) -> NDArray[Any]:
        """The number of each zone's pixels that have NaN, (n,)."""
        return self._pixels - self.pixels_used

    def _summed(self) -> NDArray[Any]:
        if self._sums is None:
            raise ValueError("there are no maps to take the means of yet; add them first")
        return self._sums

    def table(self, classes: Sequence[Any], **more: Any) -> dict[str, Any]:
        """Return columns with a row for each zone, for `write_csv` or ``pandas.DataFrame``.

        Parameters
        ----------
        classes : sequence
            The names of the maps. Maps past the last name get no columns.
        **more : scalar or (n,) array_like
            Further columns, such as ``date="2024-05-01"``.

        Returns
        -------
        dict
            ``feature`` (its position in the file from 1), the zones' key and other attributes, the
            further columns, ``pixels_used``, ``pixels_left_out``, ``share_outside``,
            ``area_used_m2``, and for each class ``NAME_fraction`` and ``NAME_area_m2``. An
            attribute whose name is one of these gets ``zone_`` in front.
        """
        n, mean, area = len(self._total), self.mean, self.area
        if len(set(map(str, classes))) != len(classes) or len(classes) > mean.shape[1]:
            raise ValueError(f"classes must be distinct names, at most {mean.shape[1]} of them")
        own = {name: np.broadcast_to(value, n) for name, value in more.items()}
        own |= {
            "pixels_used": self.pixels_used,
            "pixels_left_out": self.pixels_left_out,
            "share_outside": self.share_outside.round(4),
            "area_used_m2": (self._total * self._unit).round(2),
        }
        own |= {f"{name}_fraction": mean[:, k].round(6) for k, name in enumerate(classes)}
        own |= {f"{name}_area_m2": area[:, k].round(2) for k, name in enumerate(classes)}
        columns: dict[str, Any] = {"feature": np.arange(1, n + 1)}
        for name, values in self.features.attributes.items():
            while name in own or name in columns:
                name = f"zone_{name}"
            columns[name] = values
        return columns | own


def zonal_means(zones: Layer, image: Image, fractions: Any = None) -> ZonalMeans:
    """Find the mean fraction and the area of each class in each zone.

    A polygon has the pixels whose centres are in it, and zones may overlap. One that is smaller
    than a pixel, or misses every centre, has the pixels that it touches, weighted by the overlap.
    A point or a line has the pixels under it.

    Parameters
    ----------
    zones : path-like or Features
        The zones, in any CRS.
    image : io.Image
        The image whose grid the maps are on.
    fractions : (rows, cols, c) array_like, optional
        The maps, with NaN where a pixel is left out. Without them, give blocks to the result's
        ``add``.

    Returns
    -------
    ZonalMeans

    Warns
    -----
    DataWarning
        If some zones are outside the image, or the file has no CRS.
    """
    means = ZonalMeans(zones, image)
    if fractions is None:
        return means
    values = bare(fractions)
    if np.shape(values)[:-1] != image.data.shape[:2]:
        raise ValueError(
            f"fractions have the shape {np.shape(values)}, and the image {image.data.shape[:2]} "
            "pixels; give them as (rows, cols, classes)"
        )
    if hasattr(values, "to_delayed"):  # Dask would compute a chunk anew for each strip of it
        chunks = values.rechunk({2: -1})
        tops, lefts = (np.cumsum((0, *sizes)).tolist() for sizes in chunks.chunks[:2])
        for i, j in np.ndindex(chunks.numblocks[:2]):
            means.add(chunks.blocks[i, j].compute(), (tops[i], lefts[j]))
    else:
        means.add(values)
    return means

"""Lazy images made of others: stacked, masked, or placed through a lookup table."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from ..._base._checks import listing
from ._lazy import Hdf5Source, LazyArray, extent, spans
from ._pixels import ceiling_of


class Layer(LazyArray):
    """A dataset (rows, cols) as an image of one band."""

    def __init__(self, source: Hdf5Source) -> None:
        self.source, self.tile = source, source.chunks or (1, 1)
        self.shape, self.dtype = (*source.shape, 1), source.dtype.newbyteorder("=")

    def read(self, window: tuple[slice, ...]) -> NDArray[Any]:
        """Read the window."""
        with self.source.open(scattered=False) as array:
            return np.asarray(array[window], self.dtype)[..., None]


class Stack(LazyArray):
    """The bands of several images of one size, one image after another."""

    def __init__(self, images: Sequence[LazyArray]) -> None:
        if len(sizes := dict.fromkeys(image.shape[:2] for image in images)) > 1:
            raise ValueError(
                f"its bands differ in size: {listing(sizes)}; bring them to one grid, "
                "or download the product again"
            )
        self.images, self.tile = images, images[0].tile
        self.shape = (*images[0].shape[:2], sum(image.shape[2] for image in images))
        self.dtype = np.result_type(*{image.dtype for image in images})

    def read(self, window: tuple[slice, ...]) -> NDArray[Any]:
        """Read the window of each image; in memory the bands stay apart, as in the files."""
        out, at = np.empty((self.shape[2], *extent(window)), self.dtype).transpose(1, 2, 0), 0
        for image in self.images:
            out[..., at : at + image.shape[2]] = image.read(window)
            at += image.shape[2]
        return out


class Enlarged(LazyArray):
    """A coarse image on a finer grid of so many rows, each pixel repeated."""

    def __init__(self, data: LazyArray, rows: int) -> None:
        self.data, self.factor = data, max(1, rows // len(data))
        self.shape = (len(data) * self.factor, data.shape[1] * self.factor, data.shape[2])
        self.dtype, self.tile = data.dtype, tuple(size * self.factor for size in data.tile)

    def read(self, window: tuple[slice, ...]) -> NDArray[Any]:
        """Read the coarse pixels that the window touches."""
        rows, cols = (np.arange(span.start, span.stop) // self.factor for span in window)
        coarse = self.data[rows[0] : rows[-1] + 1, cols[0] : cols[-1] + 1]
        return coarse[rows - rows[0]][:, cols - cols[0]]


class Flags(LazyArray):
    """True where one of a mask's `layers` holds one of `values`, or has one of `bits` set."""

    def __init__(
        self, mask: LazyArray, values: Sequence[int] = (), bits: int = 0, layers: Any = (0,)
    ) -> None:
        self.mask, self.values, self.bits = mask, values, bits
        self.layers = [layer for layer in layers if layer < mask.shape[2]]
        self.shape, self.dtype, self.tile = (*mask.shape[:2], 1), np.dtype(bool), mask.tile

    def read(self, window: tuple[slice, ...]) -> NDArray[Any]:
        """Test the window."""
        return self.test(self.mask.read(window))

    def test(self, block: NDArray[Any]) -> NDArray[Any]:
        """Test a part of the mask that has been read."""
        codes = block[..., self.layers]
        if self.bits:
            flagged = np.nan_to_num(codes).astype(np.int64) & self.bits != 0
        else:
            flagged = np.isin(codes, self.values)
        return np.asarray(flagged.any(axis=2, keepdims=True))


class Errors(LazyArray):
    """True for each value whose code is not among the `sound` ones."""

    def __init__(self, codes: LazyArray, sound: Sequence[int]) -> None:
        self.codes, self.sound = codes, sound
        self.shape, self.dtype, self.tile = codes.shape, np.dtype(bool), codes.tile

    def read(self, window: tuple[slice, ...]) -> NDArray[Any]:
        """Test the window."""
        return np.isin(self.codes.read(window), self.sound, invert=True)


class Masked(LazyArray):
    """An image as floats, with NaN where flagged, for the values `fills`, and outside `limits`.

    The flags are a stack of `Flags` for whole pixels, or `Errors` for single values.
    """

    limits: tuple[float, float] | None = None  # released pickles have none

    def __init__(
        self,
        data: LazyArray,
        flags: Stack | Errors | None = None,
        fills: Sequence[float] = (),
        *,
        limits: tuple[float, float] | None = None,
    ) -> None:
        self.data, self.flags, self.limits = data, flags, limits
        # Saturation is known by the stored type, which is lost here.
        self.fills = (*fills, ceiling_of(data.dtype)) if data.dtype.kind in "iu" else fills
        self.shape, self.tile = data.shape, data.tile
        self.dtype = np.result_type(data.dtype, np.float32)

    def read(self, window: tuple[slice, ...]) -> NDArray[Any]:
        """Read the window of the image and of its flags."""
        stored = self.data.read(window)
        flagged = self._flagged(window, stored)
        out = stored.astype(self.dtype, copy=False)
        for fill in self.fills:
            out[out == fill] = np.nan
        if self.limits:
            out[(out < self.limits[0]) | (out > self.limits[1])] = np.nan
        if flagged is not None:
            out[flagged] = np.nan
        return out

    def _flagged(self, window: tuple[slice, ...], stored: NDArray[Any]) -> Any:
        """Test the flags, reading each source once: several may share one, or the image itself."""
        if not isinstance(self.flags, Stack):
            return None if self.flags is None else self.flags.read(window)
        blocks, flagged = {self.data: stored}, np.zeros(stored.shape[:2], bool)
        for flags in cast("Sequence[Flags]", self.flags.images):
            if flags.mask not in blocks:
                blocks[flags.mask] = flags.mask.read(window)
            flagged |= flags.test(blocks[flags.mask])[..., 0]
        return flagged


class Placed(LazyArray):
    """A swath on a map's grid. `table` (rows, cols, 2) has each pixel's line and sample, from 1."""

    # A swath lies askew, so a square of the map needs less of it than a strip does.
    tile = (128, 128)

    def __init__(self, swath: LazyArray, table: LazyArray) -> None:
        self.swath, self.table = swath, table
        self.shape = (*table.shape[:2], swath.shape[2])
        self.dtype = np.result_type(swath.dtype, np.float32)

    def read(self, window: tuple[slice, ...]) -> NDArray[Any]:
        """Fill each square from the part of the swath that it points to; elsewhere NaN."""
        table = np.nan_to_num(self.table.read(window)).astype(np.int64) - 1
        if (table >= self.swath.shape[:2]).any():
            raise ValueError(
                f"the lookup table points outside the cube {self.swath.shape}; "
                "if the cube was cut, cut the table too, or else copy the file again"
            )
        out = np.full((*extent(window), self.shape[2]), np.nan, self.dtype)
        for rows in spans(slice(0, len(out)), self.tile[0]):
            for cols in spans(slice(0, out.shape[1]), self.tile[1]):
                inside = (table[rows, cols] >= 0).all(axis=2)
                if inside.any():
                    wanted = table[rows, cols][inside]
                    low, high = wanted.min(axis=0), wanted.max(axis=0) + 1
                    box = self.swath.read(tuple(map(slice, low.tolist(), high.tolist())))
                    out[rows, cols][inside] = box[tuple((wanted - low).T)]
        return out

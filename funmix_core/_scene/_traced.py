"""A scene inside a trace, such as that of ``jax.jit``, ``torch.compile`` or ``torch.vmap``.

No value can be read there, and the number of pixels may be symbolic. So the whole image is a single
block, no statistics are gathered, and unusable pixels are set to zero instead of being dropped.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, ClassVar

from funmix_backends import Backend, backend_of, move
from funmix_core._base import _checks
from funmix_core._base._typing import Array
from funmix_core._scene import _blocks
from funmix_core._scene._assemble import cast_index_maps, column_slices
from funmix_core._scene._blocks import ReadOptions
from funmix_core._scene._scene import PixelFunction, PixelMaps, Scene
from funmix_core._scene._statistics import Statistics
from funmix_core.kernels._arrays import moved_axis


@dataclass(frozen=True, eq=False)
class TracedScene(Scene):
    """A scene of which only `map` and `to_image` can be used. Its mask may be traced too."""

    is_traced: ClassVar[bool] = True

    def map(
        self, function: PixelFunction, *, with_statistics: bool = False, detach: bool = True
    ) -> PixelMaps:
        """Return the maps. There are no statistics, and unsolved pixels are not counted."""
        values = self._apply(function, detach)
        maps = [values[..., columns] for columns in column_slices(function.widths)]
        return PixelMaps(cast_index_maps(self.backend.xp, maps, function.indices), None, 0)

    def to_image(self) -> tuple[Array, Statistics | None]:
        return self._apply(PixelFunction(_identity, (), {}, (self.n_bands,)), detach=True), None

    def check_map_size(self, what: str, values: int) -> None:
        """Allow maps of any size, since a test of a symbolic size would constrain it."""

    def _apply(self, function: PixelFunction, detach: bool) -> Array:
        """Return a function's values (..., c) side by side."""
        backend = self.backend
        image = self.image
        source = backend_of(image)
        if source is None or source.xp is not backend.xp:
            image = _checks.on_host(image)
        image = moved_axis(backend.xp, move(image, backend, self.dtype), self.band_axis, -1)
        return backend._run_sharded(
            _apply_to_image,
            backend.detach(image) if detach else image,
            None if self.valid is None else move(self.valid, backend, "bool"),
            *function.arrays,
            kernel=function.kernel,
            settings=tuple(function.settings.items()),
            read_options=self.read_options,
        )


def _apply_to_image(
    backend: Backend,
    image: Array,
    valid: Array | None,
    *arrays: Array,
    kernel: Any,
    settings: Any,
    read_options: ReadOptions,
) -> Array:
    """Return a kernel's values (..., c) for an image (..., p), with NaN at the unusable pixels."""
    xp = backend.xp
    *shape, p = image.shape
    Y = _blocks.fills_to_nan(xp, xp.reshape(image, (math.prod(shape), p)), read_options.fill_values)
    constant = backend.detach(Y)
    usable = _blocks.has_usable_norm(backend.dot_rows(constant, constant), read_options.skip_zero)
    if valid is not None:
        usable = usable & xp.reshape(xp.broadcast_to(valid, tuple(shape)), usable.shape)
    Y = _blocks.mask_and_normalize(backend, Y, usable, normalize=read_options.normalize)
    values, _ = kernel(backend, Y, *arrays, **dict(settings))
    values = xp.where(usable, values, xp.full_like(values[:, :1], math.nan))
    return xp.reshape(values.T, (*shape, values.shape[0]))


def _identity(backend: Backend, Y: Array) -> tuple[Array, None]:
    return Y.T, None

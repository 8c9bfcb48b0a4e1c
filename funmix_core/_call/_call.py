"""Opening a call: checking its arguments, choosing its backend, and converting its results."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from funmix_backends import Backend, backend_of, move
from funmix_core._base import _checks
from funmix_core._base._messages import remedy
from funmix_core._base._typing import Array
from funmix_core._call import _input_warnings
from funmix_core._call._labels._arguments import Fitted, Labels, without_labels
from funmix_core._call._options import Options
from funmix_core._call._placement import place, working_dtype
from funmix_core._scene import _blocks
from funmix_core._scene._scene import Scene
from funmix_core._scene._statistics import Statistics
from funmix_core._scene._traced import TracedScene
from funmix_core.kernels._arrays import moved_axis


@dataclass
class Call:
    """The checked arguments of one call.

    Attributes
    ----------
    scene : Scene
        The image and its mask.
    spectra : (m, p) array or None
        On the working backend, and normalised if the pixels are. None if the method takes none.
    host_spectra : (m, p) numpy.ndarray or None
        The same spectra, never normalised. None also if they are being traced.
    output_backend : Backend
        Where the results go.
    shard : callable
        Spreads a result over the devices that the image is on; see `Backend._sharder`.
    labels : Labels
        What the labels of the image and the spectra say, for further arguments and the results.
    differentiable : bool
        Whether the method supports gradients and an input asks for them.
    options : Options
    allow_empty : bool
        Whether an image with no usable pixel is accepted.
    has_warned : bool
        Whether `check_image` has warned. A method then omits the warnings about its fit, which
        probably have the same cause.
    """

    scene: Scene
    spectra: Array
    host_spectra: np.ndarray | None
    output_backend: Backend
    shard: Callable[[Array, Sequence[int | None]], Array]
    labels: Labels
    differentiable: bool
    options: Options
    allow_empty: bool = False
    has_warned: bool = False

    @property
    def backend(self) -> Backend:
        """The working backend."""
        return self.scene.backend

    def check_image(self, statistics: Statistics) -> Statistics:
        """Warn if the values look wrong, raise if pixels are lacking, and return `statistics`."""
        if not statistics.pixels:
            _input_warnings.report_no_pixels(statistics, is_error=not self.allow_empty)
            return statistics
        # The methods that skip zero pixels are those that discount brightness.
        self.has_warned = _input_warnings.warn_of_input(
            statistics, self.host_spectra, scale_invariant=self.scene.read_options.skip_zero
        )
        return statistics

    def sample(self, size: int) -> np.ndarray:
        """Check the image, and return `size` usable pixels (k, p), or all if there are fewer."""
        statistics = self.check_image(self.scene.statistics(sample_size=size))
        return self.scene.sample(statistics, size).Y

    def to_output(
        self, values: Array, *dims: str, named: str = "atom", dtype: str = "", classes: Any = None
    ) -> Array:
        """Return a result in the image's array type, device, layout and labels.

        Parameters
        ----------
        values : array
            In the layout that goes with ``band_axis=-1``.
        *dims : str
            The names of its axes, with one "pixel" for all the pixel axes.
        named : str
            The dimension that runs along the caller's spectra, and so takes their labels.
        dtype : str, optional
            By default the working dtype.
        classes : (c,) numpy.ndarray, optional
            The labels of the dimension "class".
        """
        lazy = _checks.is_dask(values)
        if not lazy:
            values = move(values, self.output_backend, dtype or self.scene.dtype)
            if isinstance(values, np.ndarray) and not values.flags.writeable:
                values = values.copy()

        # The last axis of a map goes where the image has its bands. That of a matrix moves only in
        # the paper's layout. `axes` holds the image's axis for each of the result's, or None.
        band_axis = self.scene.band_axis
        is_map = dims[0] == "pixel"
        axis = band_axis if is_map or band_axis == 0 else -1
        axes: list[int | None] = []
        if is_map:
            axes += _checks.pixel_shape(range(len(self.scene.image.shape)), band_axis)
        if len(dims) == 2 and axis != -1:
            values = moved_axis(np if lazy else self.output_backend.xp, values, -1, axis)
            axes.insert(axis % values.ndim, None)
        coords = {named: self.labels.atoms, "class": classes}
        return self.labels.wrap(self.shard(values, axes), dims, axis, coords)


@contextmanager
def open_call(
    image: Any,
    spectra: Any,
    name: str | None,
    options: Options,
    *,
    differentiable: bool = False,
    traceable: bool = False,
    fitted: Fitted | None = None,
    allow_empty: bool = False,
    skip_zero: bool = False,
    passes: float = math.inf,
) -> Iterator[Call]:
    """Check an image and its spectra, and enter the scope of the working backend.

    Parameters
    ----------
    image, spectra : array_like
        As the user gave them.
    name : str or None
        What messages call the spectra, such as "library". None if the method takes no spectra.
    options : Options
    differentiable : bool
        Whether the method can pass gradients from its results back to its inputs.
    traceable : bool
        Whether the method can run without reading any value, as it must inside ``jax.jit``.
    fitted : Fitted, optional
        The bands of an earlier result, in whose order the image is read. If the `spectra` are that
        result's own, they are not normalised again.
    allow_empty : bool
        Accept an image with no usable pixel, as a tile under cloud is.
    skip_zero : bool
        Leave out pixels that are zero in all bands. Normalising implies this.
    passes : float
        How many passes the method will make over the image, if that is known.

    Yields
    ------
    Call
    """
    # Take the labels off the arrays, and check their shapes.
    is_fitted = fitted is not None and spectra is fitted.spectra
    image, spectra, valid, band_axis, labels = without_labels(
        image, spectra, name or "", options.valid, options.band_axis, fitted
    )
    image = _checks.as_array("image", _checks.as_image(image, options.backend))
    valid = None if valid is None else _checks.as_array("valid", valid)
    if image.shape:
        band_axis = _checks.band_axis(band_axis, image.shape)
    if not image.shape or not image.shape[band_axis] or (not allow_empty and 0 in image.shape):
        raise ValueError(f"image has no usable pixel or no band; its shape is {tuple(image.shape)}")
    _checks.size("bands in image", image.shape[band_axis], "check band_axis", _checks.MAX_BANDS)
    if name:
        spectra = _checks.as_array(name, spectra)
        _checks.check_spectra_shape(name, spectra.shape, image.shape, band_axis)

    # Choose the backends and the dtype.
    placement = place(
        image, spectra, valid, options, differentiable=differentiable, traceable=traceable
    )
    backend, output_backend, is_traced, differentiable = placement
    if is_traced and not differentiable:
        image, spectra = map(_without_derivative, (image, spectra))
    if labels.image is not None and (is_traced or differentiable):
        _require_array_for_xarray(output_backend)
    dtype = working_dtype(options.dtype, image, placement)
    shard = output_backend._sharder(image)
    if not is_traced:
        image = output_backend._gather(image)

    # Wrap the image in a scene.
    lazy = _checks.is_dask(image) and 0 not in image.shape
    scene_class = TracedScene if is_traced else Scene
    if lazy:
        from funmix_core._scene._dask import DaskScene as scene_class
    normalize = options.normalize is not None
    read_options = _blocks.ReadOptions(
        dtype,
        normalize=normalize,
        skip_zero=normalize or skip_zero,
        fill_values=labels.fill_values,
    )
    mask = _checked_mask(valid, _checks.pixel_shape(image.shape, band_axis), scene_class)
    to_host = output_backend.xp is np
    scene = scene_class(image, mask, band_axis, backend, read_options, passes, to_host)

    # Some devices allow only one thread at a time. Dask's threads lock such a device for each
    # chunk, so holding the lock here while waiting for them would be a deadlock.
    device_lock = nullcontext() if lazy else backend.turn()
    with device_lock, backend.scope(dtype), _explain_out_of_memory(backend):
        host_spectra = None
        if name:
            spectra, host_spectra = _load_spectra(name, spectra, scene, differentiable)
            if normalize and not is_fitted:
                spectra = backend.run(_blocks.unit_rows, spectra)
        yield Call(
            scene,
            spectra,
            host_spectra,
            output_backend,
            shard,
            labels,
            differentiable,
            options,
            allow_empty,
        )


def _without_derivative(array: Any) -> Any:
    """Make it an error, and not a derivative of zero, to differentiate a trace by `array`."""
    owner = backend_of(array)
    if not (owner and owner.is_traced(array)):
        return array
    return owner._as_constant(
        array,
        "this function has no gradients; detach its inputs, or stop their gradients, and pass the "
        "endmembers that it finds to funmix_core.fcls, which is differentiable",
    )


def _require_array_for_xarray(backend: Backend) -> None:
    """Refuse a library whose arrays xarray would convert to NumPy, and so cut off from a trace."""
    if not hasattr(backend.from_numpy(np.zeros(0, bool)), "__array_namespace__"):
        raise ValueError(
            f"a DataArray cannot hold the arrays of {backend.name}, so gradients and traces cannot "
            "pass through it; pass the image's .values, or detach the other inputs"
        )


@contextmanager
def _explain_out_of_memory(backend: Backend) -> Iterator[None]:
    """Turn a library's own out-of-memory error into a MemoryError that says what to change."""
    try:
        yield
    except Exception as error:
        if not backend.is_out_of_memory(error):
            raise
        raise MemoryError(
            f"backend {backend.name!r} ran out of memory on {backend.device}; free some there, "
            + remedy(
                "pass the image as a NumPy or Dask array so that it comes in blocks, use float32 "
                "and the default solver, or unmix a part of it",
                solver="use the default solver, or unmix a part of the scene",
            )
        ) from error


def _checked_mask(valid: Any, shape: tuple[int, ...], scene_class: type[Scene]) -> Any:
    """Return the caller's mask for pixels of this `shape`, as a class of scene takes it.

    That is a NumPy array of the shape, unless both it and the image are Dask arrays. A traced mask
    is left as it is, and a traced scene broadcasts its mask itself.
    """
    if valid is None:
        return None
    if _checks.dtype_name(valid.dtype) != "bool":
        raise TypeError(f"valid must be boolean, true for pixels to use; got dtype {valid.dtype}")
    # A mask of rows and columns applies to every date of a time series.
    n_axes = len(valid.shape)
    is_shared = 2 <= n_axes < len(shape)
    if tuple(valid.shape) != (shape[-n_axes:] if is_shared else shape):
        raise ValueError(f"valid must have the pixels' shape {shape}; got {tuple(valid.shape)}")
    if _checks.is_dask(valid):
        if scene_class.is_lazy and not is_shared:
            return valid
        valid = valid.compute()
    if scene_class.is_traced and _checks.is_traced(valid):
        return valid
    valid = valid.filled(False) if np.ma.isMaskedArray(valid) else _checks.on_host(valid)
    return np.broadcast_to(valid, shape) if is_shared and not scene_class.is_traced else valid


def _load_spectra(
    name: str, spectra: Any, scene: Scene, differentiable: bool
) -> tuple[Array, np.ndarray | None]:
    """Return the spectra (m, p) on the working backend and, unless they are traced, on the host."""
    source = None if _checks.is_dask(spectra) else backend_of(spectra)
    host_spectra = None
    if not (scene.is_traced and _checks.is_traced(spectra)):
        host_spectra = _checks.on_host(spectra)
        host_spectra = host_spectra if scene.band_axis else host_spectra.T
        _checks.check_spectra_values(name, host_spectra)
    if host_spectra is None or (differentiable and source and source.xp is scene.backend.xp):
        # A trace or a gradient would be lost on the way through NumPy.
        assert source is not None
        spectra = spectra if differentiable else source.detach(spectra)
        spectra = move(spectra if scene.band_axis else spectra.T, scene.backend, scene.dtype)
    else:
        spectra = move(np.ascontiguousarray(host_spectra), scene.backend, scene.dtype)
    return spectra, host_spectra

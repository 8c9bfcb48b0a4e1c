"""The way in and out of every method: check the input, choose the backend, return the results."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from funmix_backends import Backend, backend_of, get_backend, move
from funmix_core import _blocks, _checks, _survey
from funmix_core._scene import Scene
from funmix_core._typing import Array
from funmix_core._warnings import ConvergenceWarning, warn
from funmix_core._xarray import Labels, is_labelled
from funmix_core.solvers.driver import Check, Run


@dataclass
class Call:
    """The checked arguments of one call, with bands last."""

    scene: Scene
    spectra: Array  # (m, p) on the backend, normalised if asked; None if there are none
    host_spectra: np.ndarray | None  # as given; None under tracing
    home: Backend  # where the results go
    labels: Labels | None
    differentiable: bool

    @property
    def backend(self) -> Backend:
        """Where the work is done."""
        return self.scene.backend

    def inspect(self, found: _survey.Survey | None = None, *, summed: bool = False) -> Any:
        """Survey the image, unless that was done, and raise or warn of what is wrong with it."""
        found = found or self.scene.survey(summed=summed)
        _survey.require_pixels(found)
        _survey.warn_of_suspects(found, self.host_spectra, self.scene.normalize)
        return found

    def deliver(self, values: Array, *dims: str, named: str = "atom") -> Array:
        """Return a result in the image's array type, device, layout and labels.

        `dims` names the axes of `values` in the bands-last layout, with "pixel" for all the pixel
        axes. `named` is the one that runs along the spectra that were passed in.
        """
        if not _checks.is_dask(values):
            values = move(values, self.home, self.scene.dtype)
            if isinstance(values, np.ndarray) and not values.flags.writeable:
                values = values.copy()
        if self.scene.band_axis == 0 and len(dims) == 2:
            xp = np if _checks.is_dask(values) else self.home.xp
            values, dims = xp.moveaxis(values, -1, 0), dims[::-1]
        return values if self.labels is None else self.labels.wrap(values, dims, named)


@contextmanager
def open_call(
    image: Any,
    spectra: Any,
    name: str | None,
    *,
    backend: str | None,
    device: Any,
    dtype: Any,
    valid: Any,
    band_axis: Any,
    normalize: str | None = None,
    compile: bool = False,
    differentiable: bool = False,
    traceable: bool = False,
    fitted: bool = False,
) -> Iterator[Call]:
    """Check an image and its spectra, called `name`, and enter the scope of their backend.

    `name` is None for a method that takes no spectra. `fitted` spectra come from an earlier
    result, and so are not normalised again.
    """
    labels = None
    if is_labelled(image):
        labels, image, spectra, band_axis = Labels.strip(image, spectra, band_axis)
        valid = labels.bare_mask(valid)
    spectra, valid = (x.data if is_labelled(x) else x for x in (spectra, valid))
    band_axis = int(_checks.choice("band_axis", band_axis, (-1, 0)))
    scaled = _checks.choice("normalize", normalize, (None, "brightness")) is not None
    image = _checks.as_array("image", image)
    if not image.shape or 0 in image.shape:
        raise ValueError(f"image has no usable pixel or no band; its shape is {tuple(image.shape)}")
    _checks.size("bands in image", image.shape[band_axis], "check band_axis", _checks.MAX_BANDS)
    if name:
        spectra = _checks.as_array(name, spectra)
        _checks.spectra_shape(name, spectra.shape, image.shape, band_axis)

    lazy = _checks.is_dask(image)
    owners = [None if _checks.is_dask(x) else backend_of(x) for x in (image, spectra, valid)]
    held = [(o, x) for o, x in zip(owners, (image, spectra, valid), strict=True) if o]
    tracers = [owner for owner, x in held if owner.is_traced(x)]
    if tracers and not traceable:
        raise TypeError(
            "this function reads values to decide when to stop, so it cannot be traced; "
            "inside jit or vmap use funmix_core.Stepper or funmix_core.fcls"
        )
    home = tracers[0] if tracers else owners[0] or get_backend("numpy")
    worker = _worker(home, backend, device, compile)
    differentiable &= any(o.xp is home.xp and o.tracks_gradient(x) for o, x in held)
    if (tracers or differentiable) and worker.xp is not home.xp:
        raise ValueError(
            f"gradients and traces cannot pass through backend={backend!r}; "
            "leave backend unset, or detach the inputs"
        )
    dtype = _working_dtype(dtype, image, worker, home)

    kind = Scene
    if lazy:
        from funmix_core._dask import DaskScene as kind
    shape = _checks.pixel_shape(image.shape, band_axis)
    scene = kind(image, _mask(valid, shape, lazy), band_axis, worker, dtype, scaled)
    with worker.scope(dtype):
        host = None
        if name:
            spectra, host = _load_spectra(name, spectra, owners[1], scene, differentiable)
            if scaled and not fitted:
                spectra = worker.run(_blocks.unit_rows, spectra)
        yield Call(scene, spectra, host, home, labels, differentiable)


def _worker(home: Backend, name: str | None, device: Any, compile: bool) -> Backend:
    if name is not None and not isinstance(name, str):
        raise TypeError(f"backend must be a name such as 'numpy' or 'torch'; got {name!r}")
    if name is None or name == home.name:
        worker = home if device is None or home.device is None else home.on(device)
    else:
        worker = get_backend(name, device)
    return replace(worker, compiled=True) if compile else worker


def _working_dtype(dtype: Any, image: Any, worker: Backend, home: Backend) -> str:
    if dtype is None:
        wide = ("float64", "float128", "longdouble")
        name = "float64" if _checks.dtype_name(image.dtype) in wide else "float32"
    else:
        name = _checks.choice("dtype", _checks.dtype_name(dtype), ("float32", "float64"))
    if not worker.can_compute(name) or (name == "float64" and not home.has_float64):
        place = home if worker.can_compute(name) else worker
        raise ValueError(
            f"dtype float64 is not available on backend {place.name!r}, device {place.device}; "
            "pass dtype='float32', or enable float64 there (jax_enable_x64 for JAX)"
        )
    return name


def _mask(valid: Any, shape: tuple[int, ...], lazy: bool) -> Any:
    if valid is None:
        return None
    valid = _checks.as_array("valid", valid)
    if _checks.dtype_name(valid.dtype) != "bool":
        raise TypeError(f"valid must be boolean, true for pixels to use; got dtype {valid.dtype}")
    if tuple(valid.shape) != shape:
        raise ValueError(f"valid must have the pixels' shape {shape}; got {tuple(valid.shape)}")
    if _checks.is_dask(valid):
        return valid if lazy else np.ma.filled(valid.compute(), False)
    if np.ma.isMaskedArray(valid):
        return valid.filled(False)
    owner = backend_of(valid)
    return _blocks.Traced(valid) if owner and owner.is_traced(valid) else _checks.on_host(valid)


def _load_spectra(
    name: str, spectra: Any, owner: Backend | None, scene: Scene, differentiable: bool
) -> tuple[Array, np.ndarray | None]:
    host = None
    if not (owner and owner.is_traced(spectra)):
        host = _checks.on_host(spectra)
        host = host if scene.band_axis else host.T
        _checks.spectra_values(name, host)
    if host is None or (differentiable and owner and owner.xp is scene.backend.xp):
        assert owner is not None
        spectra = spectra if differentiable else owner.detach(spectra)
        spectra = move(spectra if scene.band_axis else spectra.T, scene.backend, scene.dtype)
    else:
        spectra = move(np.ascontiguousarray(host), scene.backend, scene.dtype)
    return spectra, host


@contextmanager
def open_run(
    title: str,
    max_iter: int,
    tol: float,
    progress: bool,
    callback: Callable[[Check], object] | None,
) -> Iterator[Run]:
    """Check the stopping options, and show a progress bar for the run if asked."""
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one argument; got {callback!r}")
    run = Run(_checks.integer("max_iter", max_iter, 1), _checks.non_negative("tol", tol), callback)
    if not progress:
        yield run
        return
    from tqdm.auto import tqdm

    layout = "{desc}: {percentage:3.0f}%|{bar}| [{elapsed}{postfix}]"
    with tqdm(desc=title, total=1.0, bar_format=layout) as bar:

        def observe(check: Check) -> object:
            # The number of iterations is not known beforehand; the digits still to gain are.
            done = check.iteration / run.max_iter
            if 0 < run.tol < 1 and check.stationarity > 0:
                done = max(done, math.log(check.stationarity) / math.log(run.tol))
            bar.set_postfix_str(f"iteration {check.iteration}, objective {check.objective:.6g}")
            bar.update(max(min(done, 0.99) - bar.n, 0))
            return callback and callback(check)

        run.observer = observe
        yield run
        bar.n = 1.0


def warn_unconverged(title: str, run: Run) -> None:
    """Say why a run that was not interrupted fell short, and what to change."""
    if run.interrupted:
        return
    if run.over:
        reached = f", at stationarity {run.history[-1].stationarity:.1e}" if run.history else ""
        cause = f"in {run.n_iter} iterations{reached} (tol={run.tol:g}); raise max_iter or tol"
    else:
        cause = "in its passes over the scene; call it again with init= set to this result"
    warn(f"{title} did not converge {cause}", ConvergenceWarning)

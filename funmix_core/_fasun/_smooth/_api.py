"""The entry point of `smooth`, and its choice of the penalty's weight."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from funmix_backends import Backend, move
from funmix_backends._dynamo import outside_graph
from funmix_core._base import _checks
from funmix_core._base._typing import Array
from funmix_core._call._call import Call, open_call
from funmix_core._call._options import Options
from funmix_core._fasun._result import Unmixing, require_unmixing
from funmix_core._fasun._smooth._kernels import solver
from funmix_core._fasun._smooth._tiles import in_tiles
from funmix_core._fasun._task import Task
from funmix_core._scene._scene import PixelFunction, Scene
from funmix_core.solvers import driver
from funmix_core.solvers.abundances import values_per_pixel

Result = TypeVar("Result", bound=Unmixing)

_WEIGHT = 0.15  # λ over the noise's deviation times the endmembers' spread; chosen on DC1 and DC2
_TOL = 1e-10  # on the mean squared step, so that abundances end to within about 1e-5 a step
_MAX_ITER = 2000  # a safeguard, well above what that tolerance takes
_ROUNDING = 100  # machine epsilons; pixels that vary by less than this are constant


@outside_graph
def smooth(
    image: Array,
    result: Result,
    *,
    strength: float = 1.0,
    backend: str | None = None,
    device: Any = None,
    dtype: Any = None,
    valid: Array | None = None,
    rescore: bool = True,
) -> Result:
    """Average the noise out of a result's abundances, and keep their edges.

    Minimises ½‖image − abundances @ endmembers‖² + λ Σ ‖∇ abundances‖ on the simplex, with one norm
    for each pixel. λ follows from the residual, the endmembers' spread, and how alike neighbouring
    pixels are. Pixels that `result` left out are not neighbours.

    Parameters
    ----------
    image : (rows, cols, p) array_like
        The one that `result` was fitted to, in the same layout. A large one goes in tiles.
    result : Unmixing
    strength : float
        A factor on λ.
    backend, device, dtype
        As for `fasun`.
    valid : (rows, cols) bool array_like, optional
        True for the pixels to use. By default those that `result` used; for a Dask result,
        passing the mask again saves solving its pixels to find that out.
    rescore : bool
        False leaves `objective` as it was, which saves a pass over a Dask image.

    Returns
    -------
    Unmixing
        Or an `Identification`, if it was given one. `abundances` (rows, cols, r), `rmse` and
        `objective`, which leaves out the new penalty, are new; all else is as it was.

    Examples
    --------
    >>> import funmix_core as fx
    >>> library = fx.datasets.make_library(40, 50).spectra
    >>> image = fx.datasets.make_fields(library, size=20, n_endmembers=3, snr=20).image
    >>> fx.smooth(image, fx.fasun(image, library, 3)).abundances.shape
    (20, 20, 3)
    """
    require_unmixing(result)
    strength = _checks.non_negative("strength", strength)
    image = _checks.as_image(image, backend)
    result._require_pixels_of(image)
    valid = result._used() if valid is None else valid
    axis = result.band_axis
    options = Options(backend=backend, device=device, dtype=dtype, valid=valid, band_axis=axis)
    with open_call(
        image,
        result.endmembers,
        "endmembers",
        options,
        fitted=result._fitted(),
        skip_zero=bool(result.normalize),
    ) as call:
        smoothed, half_squares = _smoothed_maps(call, result, strength)
        if not rescore:
            return smoothed
        return replace(smoothed, objective=float(half_squares) + _penalty(call.scene, result))


def _penalty(scene: Scene, result: Unmixing) -> float:
    """Return the part of a result's objective that is not its residual."""
    statistics: Any = None
    if result.shrinkage:  # only this needs a pass, for the mean pixel
        read_options = scene.read_options._replace(normalize=bool(result.normalize))
        statistics = replace(scene, read_options=read_options).statistics(with_sum=True)
    E = _checks.on_host(result.endmembers)
    task = Task(scene, None, statistics, result.sparsity, result.shrinkage)
    return task.penalty(result.weights, E if result.band_axis else E.T)


def _require_grid(shape: tuple[int, ...]) -> None:
    """Refuse pixels that have no rows and columns."""
    if len(shape) != 2:
        raise ValueError(
            f"smoothing uses each pixel's neighbours, so it needs an image with rows and columns; "
            f"these pixels have the shape {shape}. Reshape them to their grid, and fit that"
        )


def _smoothed_maps(call: Call, result: Result, strength: float) -> tuple[Result, Any]:
    """Return the result with new maps, and half its squared residual, which may be lazy."""
    scene = call.scene
    r = result.n_endmembers
    E = _checks.on_host(result.endmembers)
    _require_grid(scene.shape)
    E = (E if result.band_axis else E.T).astype(scene.dtype)
    spread = float(np.linalg.norm(E - E.mean(axis=0)))
    settings = {"normalize": bool(result.normalize)}
    channels = r + min(max(r - 1, 1), scene.n_bands) + 2
    arrays = (move(E, call.backend, scene.dtype),)
    function = PixelFunction(
        solver.project_pixels, arrays, settings, (channels,), values_per_pixel(r)
    )
    (reduced,) = replace(scene, to_host=True).map(function).maps

    weight = strength * _weight(
        reduced[..., r:-2], reduced[..., -2] / (spread**2 or 1), scene.n_bands
    )
    tiles = in_tiles(_Tile(scene.backend_factory(), E, weight), reduced, r + 1)
    squares = np.maximum(reduced[..., -2] + tiles[..., r] * spread**2, 0)
    rmse = np.sqrt(squares / scene.n_bands) * reduced[..., -1]
    maps = call.to_output(tiles[..., :r], "pixel", "endmember", named="endmember")
    total = np.nansum(squares, dtype=float) / 2
    return replace(result, abundances=maps, rmse=call.to_output(rmse, "pixel")), total


def _weight(Z: Any, squares: Any, bands: int) -> float:
    """Return λ for the pixels Z (h, w, k) with squared residuals (h, w), in units of the spread.

    It is in proportion to the noise. It is less where steps between neighbours are mostly signal,
    and zero where neighbours are no more alike than any two pixels.
    """
    k = Z.shape[2]
    both = [np.sum(step * step, axis=2) for step in (Z[1:] - Z[:-1], Z[:, 1:] - Z[:, :-1])]
    steps = np.concatenate([step.reshape(-1) for step in both])
    noise = _mean(squares) / max(bands - k, 1)
    noise_step = 2 * k * noise + 1e-30  # the mean squared step where there is nothing but noise
    variance = sum(_mean((Z[..., j] - _mean(Z[..., j])) ** 2) for j in range(k))
    figures = noise, variance, _mean(steps), _mean(2 * noise_step / (noise_step + steps))
    noise, variance, mean_step, noise_part = map(float, _checks.computed(figures))
    varies = mean_step and variance > (_ROUNDING * np.finfo(Z.dtype).eps) ** 2
    autocorrelation = max(1 - mean_step / (2 * variance), 0.0) if varies else 0.0
    return _WEIGHT * autocorrelation * math.sqrt(noise * noise_part)


def _mean(values: Any) -> Any:
    return np.nansum(values, dtype=float) / np.maximum(np.isfinite(values).sum(), 1)


@dataclass(frozen=True)
class _Tile:
    """Smooths one tile of `solver.project_pixels`, here or on a Dask worker."""

    backend_factory: Callable[[], Backend]
    E: np.ndarray
    weight: float

    def __call__(self, tile: np.ndarray) -> np.ndarray:
        backend = self.backend_factory()
        dtype = tile.dtype.name
        settings = solver.Smoothing(tile.shape[1])
        with backend.turn(), backend.scope(dtype):
            arrays = (move(x, backend, dtype) for x in (tile, self.E))
            problem, start = backend.run(solver.make_problem, *arrays, self.weight)
            A = start
            present = np.isfinite(tile[..., :1])
            if self.weight and present.any():
                run = driver.Run(_MAX_ITER, _TOL * present.mean())
                A = driver.solve(backend, settings, problem, run, 1.0, start).state.A
            rows = backend.to_numpy(backend.run(solver.finish, problem, start, A))
        return np.where(present, rows.reshape(*tile.shape[:2], -1), np.nan)

"""Abundances for known endmembers."""

from typing import Any, Literal

from funmix_core import _checks
from funmix_core._call import open_call
from funmix_core._typing import Array
from funmix_core._warnings import ConvergenceWarning, warn


def fcls(
    image: Array,
    endmembers: Array,
    *,
    backend: str | None = None,
    device: Any = None,
    dtype: Any = None,
    max_iter: int | None = None,
    tol: float | None = None,
    valid: Array | None = None,
    band_axis: int | str = -1,
    normalize: Literal["brightness"] | None = None,
) -> Array:
    """Find each pixel's fractions of known endmembers, by fully constrained least squares.

    Minimises ½‖image − abundances @ endmembers‖², with each row of the abundances non-negative
    and summing to one. The method is an active set, so absent materials get exact zeros. It works
    inside ``jax.jit`` and ``jax.vmap``, where values cannot be checked, and is differentiable in
    both arrays on JAX and PyTorch.

    Parameters
    ----------
    image : (..., p) array_like
        A cube, a list of pixels or one pixel, of any type that `fasun` takes.
    endmembers : (r, p) array_like
        At most 64 spectra. Duplicate, zero and nearly collinear ones are allowed.
    backend, device, dtype, valid, band_axis, normalize
        As for `fasun`.
    max_iter : int, optional
        Pivots for a pixel; by default 12 r + 30.
    tol : float, optional
        How far below zero a multiplier of ``abundances >= 0`` may be, relative to the squared
        spread of the endmembers. By default, the dtype's machine epsilon.

    Returns
    -------
    (..., r) array
        In the type and on the device of `image`. NaN at pixels left out.

    Examples
    --------
    >>> import funmix_core as fx
    >>> fx.fcls([0.3, 0.7], [[1.0, 0.0], [0.0, 1.0]]).round(6)
    array([0.3, 0.7])
    """
    placement = {"backend": backend, "device": device, "dtype": dtype, "valid": valid}
    return solve(
        image, endmembers, max_iter, tol, band_axis=band_axis, normalize=normalize, **placement
    )


def solve(
    image: Array, endmembers: Array, max_iter: int | None, tol: float | None, **options: Any
) -> Array:
    """Run `fcls` with the keywords of `open_call`."""
    max_iter = None if max_iter is None else _checks.integer("max_iter", max_iter, 1)
    tol = None if tol is None else _checks.non_negative("tol", tol)
    with open_call(
        image, endmembers, "endmembers", differentiable=True, traceable=True, **options
    ) as call:
        scene, r = call.scene, call.spectra.shape[0]
        remedy = "for a whole library use fasun, or baselines.sunsal with sum_to_one=True"
        _checks.size("endmembers", r, remedy, _checks.MAX_ENDMEMBERS)
        scene.require_room("values in the abundances", r)
        scene.width, scene.reused = (r + 1) ** 2, False
        abundances, found, unsolved = scene.abundances(
            call.spectra, tol, max_iter, call.differentiable
        )
        if found is not None:
            call.inspect(found)
        if unsolved:
            warn(f"{unsolved} pixels did not converge; raise max_iter or tol", ConvergenceWarning)
        return call.deliver(abundances, "pixel", "endmember", named="endmember")

"""How many endmembers a scene has."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, Literal, Unpack

import numpy as np

from funmix_backends import Backend
from funmix_core._api._fit import admit, fit, given_weights, survey_task
from funmix_core._base import _checks
from funmix_core._base._typing import Array
from funmix_core._call._call import open_call
from funmix_core._call._options import FitKeywords, Options, choose_solver
from funmix_core._results._unmixing import Unmixing
from funmix_core._scene import _sampling
from funmix_core.solvers.accelerated import Accelerated

_MOST_PIXELS = 65_536


def estimate_n_endmembers(
    image: Array,
    *,
    method: Literal["eigenvalue", "hysime"] = "eigenvalue",
    backend: str | None = None,
    device: Any = None,
    dtype: Any = None,
    valid: Array | None = None,
    band_axis: int | str = -1,
) -> int:
    """Estimate the number of materials from the dimension of the signal.

    This is right on most simulated scenes, and far too high on real ones, where every material
    varies in several directions. For those, use `sweep_n_endmembers`.

    Parameters
    ----------
    image : (..., p) array_like
        With more usable pixels than bands. At most 65,536 are used, spread over the scene.
    method : {"eigenvalue", "hysime"}
        Count the eigenvalues of the noise-whitened covariance that stand above the largest that
        noise would give; or use HySime (Bioucas-Dias and Nascimento 2008).
    backend, device, dtype, valid, band_axis
        As for `fasun`.

    Returns
    -------
    int
    """
    _checks.choice("method", method, ("eigenvalue", "hysime"))
    options = Options(backend=backend, device=device, dtype=dtype, valid=valid, band_axis=band_axis)
    with open_call(image, None, None, options) as call:
        scene, count = call.scene, call.inspect().pixels
        if count <= scene.n_bands + 1:
            raise ValueError(
                f"noise cannot be told from signal with {count} usable pixels in {scene.n_bands} "
                "bands; give more pixels than bands, or use sweep_n_endmembers"
            )
        n = min(count, _MOST_PIXELS)
        moments = call.backend.run(_moments, scene.gather(_sampling.spread(count, n)))
        moments = call.backend.to_numpy(moments).astype(float)
    # The rest is on one (p, p) matrix, and is done in float64 whatever the device has.
    mean, covariance, eps = moments[0], moments[1:], float(np.finfo(scene.dtype).eps)
    rounding = max(eps, 1e-13) * np.trace(covariance) + eps**2 * (mean @ mean)
    varying = np.diag(covariance) > rounding / len(mean)
    if varying.sum() < 2:
        return 1 + int(varying.sum())
    mean, covariance = mean[varying], covariance[np.ix_(varying, varying)]
    covariance = covariance + rounding * np.eye(len(mean))
    if method == "hysime":
        return _hysime(covariance + np.outer(mean, mean))
    return _above_the_noise_edge(covariance, n) + 1


def _moments(backend: Backend, Y: Array) -> Array:
    """Return the mean of Y (n, p) stacked on its covariance, (1 + p, p)."""
    xp = backend.xp
    mean = xp.mean(Y, axis=0, keepdims=True)
    centred = Y - mean
    shift = xp.mean(centred, axis=0, keepdims=True)  # what rounding left of the mean
    return xp.concat([mean + shift, centred.T @ centred / Y.shape[0] - shift.T * shift])


def _hysime(R: np.ndarray) -> int:
    """Count the directions whose power exceeds twice that of their noise.

    A band's noise is its residual from a regression on the other bands, and one inverse of the
    correlation matrix R (p, p) holds all those regressions.
    """
    P = np.linalg.inv(R)
    predict = np.eye(len(R)) - P / np.diag(P)
    signal = predict.T @ R @ predict
    noise = 1 / np.diag(P) + 1e-5 * np.trace(signal) / len(R)
    U = np.linalg.eigh(signal)[1]
    return max(1, int(np.sum(np.sum(U * (R @ U), axis=0) > 2 * (noise @ U**2))))


def _above_the_noise_edge(C: np.ndarray, n: int) -> int:
    """Count the eigenvalues of the covariance C (p, p) of n pixels that noise cannot explain.

    The largest eigenvalue of white noise has the Marchenko-Pastur edge as its centre and the
    Tracy-Widom width. The noise level is the mean of the eigenvalues not yet counted.
    """
    p = len(C)
    if (
        n > 4 * p
    ):  # with fewer pixels, estimating each band's noise adds more spread than it removes
        gain = np.sqrt(np.diag(np.linalg.inv(C)))
        C = C * np.outer(gain, gain)
    values = np.linalg.eigvalsh(C)[::-1]
    for k in range(p - 1):
        a, b = math.sqrt(n - 1), math.sqrt(p - k)
        edge = ((a + b) ** 2 + 4 * (a + b) * (1 / a + 1 / b) ** (1 / 3)) / (n - 1)
        # Strong components leak into the bands' noise estimates, which widens the bulk a little.
        if values[k] < 1.03 * edge * values[k:].mean():
            return k
    return p - 1


def sweep_n_endmembers(
    image: Array, library: Array, n_endmembers: Iterable[int], **options: Unpack[FitKeywords]
) -> dict[int, Unmixing]:
    """Fit `fasun` for several numbers of endmembers, each fit starting from the one before.

    Choose the number after which the objective stops falling steeply.

    Parameters
    ----------
    image : (..., p) array_like
    library : (m, p) array_like
        As for `fasun`.
    n_endmembers : iterable of int
        The numbers to try, such as ``range(2, 10)``.
    **options
        The keywords of `fasun`, for the default solver. `init` starts the smallest fit.

    Returns
    -------
    dict of int to Unmixing
        In ascending order.
    """
    known = Options.of("sweep_n_endmembers", options, FitKeywords)
    if not isinstance(choose_solver(known.solver), Accelerated):
        raise ValueError("sweep_n_endmembers works with the default solver alone")
    if not isinstance(n_endmembers, Iterable):
        raise TypeError(f"n_endmembers must be several, as in range(2, 10); got {n_endmembers!r}")
    counts = sorted({_checks.integer("n_endmembers", r, 1) for r in n_endmembers})
    if not counts:
        raise ValueError("n_endmembers is empty; pass numbers to try, as in range(2, 10)")
    results: dict[int, Unmixing] = {}
    with open_call(image, library, "library", known) as call:
        admit(call, counts[-1])
        B, task = given_weights(call, known.init, counts[0], convex=True), survey_task(call)
        for r in counts:
            results[r] = fit(f"r = {r}", call, task, r, B)
            B = given_weights(call, results[r], r, convex=True)
    return results

"""MUA, the multiscale sparse unmixing algorithm, with SLIC superpixels."""

from __future__ import annotations

from typing import Unpack

from funmix_backends import move
from funmix_backends._dynamo import outside_graph
from funmix_core._base import _checks
from funmix_core._base._typing import Array
from funmix_core._call._options import Keywords, Options
from funmix_core._call._run import open_method
from funmix_core.baselines import _pixels, _superpixels
from funmix_core.baselines._steps.convex import Convex
from funmix_core.baselines._sunsal import CONVEX_MAX_ITER, CONVEX_TOL, regress
from funmix_core.solvers.driver import Run

_MIN_COMPACTNESS = 1e-8
"""SLIC divides the spectra by the compactness, and would overflow with a far smaller one."""


@outside_graph
def mua(
    image: Array,
    library: Array,
    sparsity: float = 0.01,
    *,
    coarse_sparsity: float = 0.001,
    pull: float = 1.0,
    n_superpixels: int = 200,
    compactness: float = 0.01,
    max_iter: int | None = None,
    tol: float | None = None,
    **options: Unpack[Keywords],
) -> Array:
    """Unmix a cube at two scales: its superpixels first, then its pixels.

    `sunsal` on the superpixels' means gives each pixel a coarse estimate C. The result minimises
    ½‖image − X @ library‖² + λ‖X‖₁ + (β/2)‖X − C‖² over X ≥ 0 (Borsoi et al. 2019). The
    superpixels come from scikit-image's SLIC, on the CPU; it needs the ``baselines`` extra.

    Parameters
    ----------
    image : (rows, columns, p) array_like
    library : (m, p) array_like
        The limits are those of `sunsal`.
    sparsity, coarse_sparsity : float
        λ for the pixels, and for the superpixels.
    pull : float
        β. Like λ it scales with the square of the data. For a β from HySUPP, multiply by the
        image's mean square.
    n_superpixels : int
        Roughly how many to make.
    compactness : float
        SLIC's weight of spatial against spectral distance. Larger values give squarer superpixels.
    max_iter, tol
        As for `sunsal`, for each of the two solves.
    **options
        As for `sunsal`. `progress` and `callback` follow the second solve.

    Returns
    -------
    (rows, columns, m) array
        X, in the type and on the device of `image`. NaN at pixels left out.
    """
    sparsity = _checks.non_negative("sparsity", sparsity)
    coarse_sparsity = _checks.non_negative("coarse_sparsity", coarse_sparsity)
    pull = _checks.non_negative("pull", pull)
    n_superpixels = _checks.integer("n_superpixels", n_superpixels, 1)
    if _checks.non_negative("compactness", compactness) < _MIN_COMPACTNESS:
        raise ValueError(f"compactness must be at least 1e-8; got {compactness}")
    checked = Options.of("mua", options, Keywords, max_iter=max_iter, tol=tol)
    with open_method("mua", image, library, checked, CONVEX_MAX_ITER, CONVEX_TOL) as (call, run):
        backend = call.backend
        pixels = _pixels.load("mua", call, min_side=1)
        labels, means = _superpixels.segment(
            backend.to_numpy(pixels.Y), pixels.usable, n_superpixels, float(compactness)
        )
        means = move(means, backend, call.scene.dtype)
        coarse_run = Run(run.max_iter, run.tol)
        X_coarse = regress(
            "mua's superpixel stage", call, means, coarse_sparsity, Convex(), coarse_run
        )
        X_prior = pixels.take(X_coarse, labels)
        X = regress("mua", call, pixels.Y, sparsity, Convex(), run, X_prior, pull)
        return pixels.to_output(X)

"""S2WSU: spectral-spatial weighted sparse unmixing."""

from __future__ import annotations

from typing import Unpack

from funmix_backends import move
from funmix_backends._dynamo import outside_graph
from funmix_core._base import _checks
from funmix_core._base._typing import Array
from funmix_core._call._options import Keywords, Options
from funmix_core._call._run import open_method
from funmix_core.baselines import _pixels
from funmix_core.baselines._steps import regression, reweighted
from funmix_core.solvers.driver import solve

_DEFAULT_MAX_ITER = 60
"""The number of reweightings, as in the implementation in the HySUPP toolbox."""


@outside_graph
def s2wsu(
    image: Array,
    library: Array,
    sparsity: float = 0.001,
    *,
    max_iter: int | None = None,
    tol: float | None = None,
    **options: Unpack[Keywords],
) -> Array:
    """Unmix a cube by sparse regression with spectral and spatial weights.

    Lowers ½‖image − X @ library‖² + λ‖W ⊙ X‖₁ over X ≥ 0 (Zhang et al. 2018). The weight of an
    atom at a pixel is 1 / (the 2-norm of its map) times 1 / (0.01 + its mean over the eight
    neighbours, weighted by inverse distance), and is renewed every five ADMM steps.

    Parameters
    ----------
    image : (rows, columns, p) array_like
        Pixels that are left out do not count as neighbours.
    library : (m, p) array_like
        The limits are those of `sunsal`.
    sparsity : float
        λ. It scales with the square of the data; the default suits reflectance from 0 to 1.
    max_iter : int, optional
        Reweightings; by default 60. Their number is part of the method, which has no one
        objective to converge on, so using them all gives no warning.
    tol : float, optional
        Stop sooner if the squared relative change of X falls to this. By default, never.
    **options
        As for `sunsal`.

    Returns
    -------
    (rows, columns, m) array
        X, in the type and on the device of `image`. NaN at pixels left out.
    """
    sparsity = _checks.non_negative("sparsity", sparsity)
    checked = Options.of("s2wsu", options, Keywords, max_iter=max_iter, tol=tol)
    with open_method("s2wsu", image, library, checked, _DEFAULT_MAX_ITER, tol=0.0) as (call, run):
        backend = call.backend
        dtype = call.scene.dtype
        pixels = _pixels.load("s2wsu", call, min_side=1)
        Y = pixels.scatter(pixels.Y, 0)
        data = backend.run(regression.make_problem, Y, call.spectra, sparsity, centred=False)
        usable = move(pixels.usable[..., None].astype(dtype), backend, dtype)
        problem = reweighted.Problem(data, usable)
        objective_scale = float(backend.to_numpy(data.objective_scale))
        outcome = solve(backend, reweighted.Reweighted(), problem, run, objective_scale)
        return pixels.to_output(pixels.gather(backend.run(reweighted.abundances, outcome.state)))

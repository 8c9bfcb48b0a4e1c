"""SUnSAL and CLSUnSAL."""

from __future__ import annotations

from typing import Unpack

import numpy as np

from funmix_backends._dynamo import outside_graph
from funmix_core._base import _checks
from funmix_core._base._typing import Array
from funmix_core._call._call import Call
from funmix_core._call._options import Keywords, Options
from funmix_core._call._run import open_method, warn_unconverged
from funmix_core.baselines import _pixels
from funmix_core.baselines._steps import convex, regression
from funmix_core.solvers.driver import Run, solve

# The default stopping rule of the convex baselines: SUnSAL, CLSUnSAL and MUA. Both are round
# values, with no derivation. The tolerance is for squares, so the residuals fall to about 3e-5.
CONVEX_MAX_ITER = 500
CONVEX_TOL = 1e-9


@outside_graph
def sunsal(
    image: Array,
    library: Array,
    sparsity: float = 0.005,
    *,
    sum_to_one: bool = False,
    max_iter: int | None = None,
    tol: float | None = None,
    **options: Unpack[Keywords],
) -> Array:
    """Unmix each pixel by non-negative sparse regression on the library.

    Minimises ½‖image − X @ library‖² + λ‖X‖₁ over X ≥ 0 (Bioucas-Dias and Figueiredo 2010).

    Parameters
    ----------
    image : (..., p) array_like
        Of any type that `fasun` takes. It is read into memory, and pixels × atoms and
        pixels × bands may be at most 2²⁸.
    library : (m, p) array_like
        At most 5,000 atoms.
    sparsity : float
        λ. It scales with the square of the data; the default suits reflectance from 0 to 1.
    sum_to_one : bool
        Make each pixel's abundances sum to one. ‖X‖₁ is then constant, so λ has no effect.
    max_iter : int, optional
        Iterations of ten ADMM steps each; by default 500.
    tol : float, optional
        The sum of the squared relative primal and dual residuals at which to stop; by default
        1e-9.
    **options
        `backend`, `device`, `dtype`, `valid`, `band_axis`, `normalize`, `progress` and
        `callback`, as for `fasun`.

    Returns
    -------
    (..., m) array
        X, in the type and on the device of `image`. NaN at pixels left out.

    Warns
    -----
    ConvergenceWarning
        If the iterations run out.

    Examples
    --------
    >>> from funmix_core import baselines
    >>> baselines.sunsal([0.3, 0.7], [[1.0, 0.0], [0.0, 1.0]], 0.1).round(3)
    array([0.2, 0.6])
    """
    if not isinstance(sum_to_one, bool | np.bool_):
        raise TypeError(f"sum_to_one must be True or False; got {sum_to_one!r}")
    if sum_to_one:
        # The l1 penalty is then a constant. It is dropped, because the stopping test is partly
        # relative to the objective, and a constant would loosen it.
        sparsity = 0 * _checks.non_negative("sparsity", sparsity)
    solver = convex.Convex(sum_to_one=bool(sum_to_one))
    checked = Options.of("sunsal", options, Keywords, max_iter=max_iter, tol=tol)
    return _unmix("sunsal", image, library, sparsity, solver, checked)


@outside_graph
def clsunsal(
    image: Array,
    library: Array,
    sparsity: float = 0.05,
    *,
    max_iter: int | None = None,
    tol: float | None = None,
    **options: Unpack[Keywords],
) -> Array:
    """Unmix by sparse regression in which all pixels share the same few atoms.

    Minimises ½‖image − X @ library‖² + λ Σⱼ ‖X[..., j]‖₂ over X ≥ 0 (Iordache, Bioucas-Dias and
    Plaza 2014).

    Parameters
    ----------
    image : (..., p) array_like
    library : (m, p) array_like
        As for `sunsal`.
    sparsity : float
        λ. For the same effect it must grow with the square root of the number of pixels.
    max_iter, tol, **options
        As for `sunsal`.

    Returns
    -------
    (..., m) array
        X, in the type and on the device of `image`. NaN at pixels left out.
    """
    solver = convex.Convex(grouped=True)
    checked = Options.of("clsunsal", options, Keywords, max_iter=max_iter, tol=tol)
    return _unmix("clsunsal", image, library, sparsity, solver, checked)


def regress(
    title: str,
    call: Call,
    Y: Array,
    sparsity: float,
    solver: convex.Convex,
    run: Run,
    X_prior: Array | None = None,
    prior_weight: float | None = None,
) -> Array:
    """Return the abundances (n, m) of Y (n, p), with a warning if they have not converged.

    `X_prior` (n, m) and `prior_weight` add the quadratic term of `convex.Problem`.
    """
    backend = call.backend
    data = backend.run(
        regression.make_problem, Y, call.spectra, sparsity, centred=solver.sum_to_one
    )
    problem = convex.Problem(data, X_prior, prior_weight)
    outcome = solve(backend, solver, problem, run, float(backend.to_numpy(data.objective_scale)))
    if not outcome.converged:
        warn_unconverged(title, run)
    return backend.run(convex.abundances, outcome.state.Z, solver=solver)


def _unmix(
    title: str,
    image: Array,
    library: Array,
    sparsity: float,
    solver: convex.Convex,
    options: Options,
) -> Array:
    sparsity = _checks.non_negative("sparsity", sparsity)
    with open_method(title, image, library, options, CONVEX_MAX_ITER, CONVEX_TOL) as (call, run):
        pixels = _pixels.load(title, call)
        return pixels.to_output(regress(title, call, pixels.Y, sparsity, solver, run))

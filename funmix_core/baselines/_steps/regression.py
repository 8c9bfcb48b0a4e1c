"""ADMM for ½‖Y − X D‖² + g(X): the loop that all the sparse regressions share.

With the split X = Z and the scaled multiplier L, one array V = Z + L holds the state::

    X = argmin ½‖Y − X D‖² + (μ/2)‖X − (2 Z − V)‖²;   V += ρ (X − Z);   Z = prox(V)
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from funmix_core._base._typing import Array, Namespace
from funmix_core.kernels._arrays import TINY, epsilon, eye

if TYPE_CHECKING:
    from funmix_backends import Backend


class Regression(NamedTuple):
    """The data in units where an atom's mean squared norm is one, with D = U diag(s) Vh."""

    Y: Array  # (n, p)
    D: Array  # (m, p)
    U: Array  # (m, k)
    s: Array  # (k,)
    Vh: Array  # (k, p)
    cost: Array  # (): the weight of the sparsity penalty
    unit: Array  # (): the user's units for one of the objective's


def pose(backend: Backend, Y: Array, D: Array, sparsity: float, *, centred: bool) -> Regression:
    """Scale and factor a problem. Sum-to-one makes it free to subtract the mean atom first."""
    xp = backend.xp
    floor = epsilon(xp, D) * xp.sum(D * D)
    if centred:
        centre = xp.mean(D, axis=0)
        Y, D = Y - centre, D - centre
    unit = (xp.sum(D * D) + floor) / D.shape[0] + TINY
    Y, D = Y / xp.sqrt(unit), D / xp.sqrt(unit)
    U, s, Vh = xp.linalg.svd(D, full_matrices=False)
    return Regression(Y, D, U, s, Vh, sparsity / unit, unit)


def ridge_map(
    xp: Namespace, problem: Regression, mu: Array | float, *, sum_to_one: bool = False
) -> tuple[Array, Array]:
    """Factor the minimiser of ½‖Y − X D‖² + (μ/2)‖X − W‖² as X = W K + C.

    Returns K (m, m) and C (n, m). Going through the singular values keeps this accurate in
    float32, where D Dᵀ + μ I could not be inverted. `sum_to_one` needs a centred problem.
    """
    Y, _, U, s, Vh, *_ = problem
    m, damped = U.shape[0], U * (s / (s * s + mu))
    K, C = eye(xp, m, U) - (damped * s) @ U.T, Y @ (damped @ Vh).T
    return (K - 1 / m, C + 1 / m) if sum_to_one else (K, C)


def iterate(
    backend: Backend,
    factor: tuple[Array, Array],
    prox: Callable[[Array], Array],
    V: Array,
    Z: Array,
    steps: int,
    relaxation: float,
) -> tuple[Array, Array, Array, Array]:
    """Take some steps. Returns V, Z, and the last step's X − Z and change of Z."""
    K, C = factor

    def step(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        V, Z = pair
        V = V + relaxation * ((2 * Z - V) @ K + C - Z)
        return V, prox(V)

    before, old = backend.repeat(steps - 1, step, (V, Z))
    V, Z = step((before, old))
    change = Z - old
    return V, Z, (V - before) / relaxation - change, change


def squares(xp: Namespace, X: Array) -> Array:
    """Return the sum of the squares of a matrix."""
    return xp.sum(xp.sum(X * X, axis=1))


def misfit(xp: Namespace, problem: Regression, X: Array) -> Array:
    """Return ½‖Y − X D‖²."""
    return squares(xp, X @ problem.D - problem.Y) / 2


def magnitude(xp: Namespace, problem: Regression, X: Array) -> Array:
    """Return ‖X‖², kept above zero so that changes can be measured against it."""
    return squares(xp, X) + 1e-4 * squares(xp, problem.Y) + TINY

"""Which endmember a fit could best do without, and what might take its place."""

from __future__ import annotations

from enum import IntEnum
from typing import TYPE_CHECKING, NamedTuple

from funmix_core._base._typing import Array
from funmix_core.kernels import simplex, start
from funmix_core.kernels._arrays import TINY, epsilon, eye, one_hot
from funmix_core.solvers.abundances import solve_abundances
from funmix_core.solvers.problem import Problem, nearest_weights

if TYPE_CHECKING:
    from funmix_backends import Backend

_FEW = 256  # pixels that are examined as leads


class Newcomer(IntEnum):
    """The rows of `newcomers`: endmembers that might be missing.

    An endmember that stands for two similar materials tends to be the most blended or the most
    used, so its second atom may deserve a place of its own.
    """

    HELPFUL_ATOM = 0  # serves the worst-fitted pixels
    LEAD_PIXEL = 1  # its residual is the most common
    PART_OF_MOST_BLENDED = 2
    PART_OF_MOST_USED = 3


class _Lead(NamedTuple):
    pixel: Array  # (1,) int
    power: Array  # (): how much of the objective lies along its residual
    noise: Array  # (): how much noise would put there


def _lead(backend: Backend, problem: Problem, E: Array, A: Array) -> _Lead:
    """Find the pixel along whose residual most of the others lie."""
    xp, (n, p) = backend.xp, problem.Y.shape
    squares = simplex.squared_residuals(backend, problem.Y, E, A)
    index, w = start.thinning(xp, problem.w, squares + TINY, 2 * _FEW)
    R = simplex.residuals(xp.take(problem.Y, index, axis=0), E, xp.take(A, index, axis=1))
    squares = xp.take(squares, index)
    overlap = xp.maximum(R @ R.T, xp.zeros_like(w)) * xp.astype(index[:, None] != index, R.dtype)
    power = overlap**2 @ w / (squares + TINY)
    best = xp.take(index, xp.argmax(power, keepdims=True))
    return _Lead(best, xp.max(power) / 2, squares @ w / (2 * min(n, p)))


def appraise(backend: Backend, problem: Problem, B: Array, A: Array) -> Array:
    """Return (4, r): each endmember's use and worth, the hope from another, and a band's noise.

    Use is 1 on average, and 0 for a duplicate. Worth is the least by which the objective would
    rise without the endmember, if the others stayed.
    """
    xp, r, E = backend.xp, B.shape[0], problem.endmembers(B)
    differences = E[:, None, :] - E
    distances = xp.sum(differences * differences, axis=2) + eye(xp, r, E)
    distinct = xp.min(distances, axis=1) > 100 * epsilon(xp, E) + 1e-8
    use = r * (A @ problem.w) * xp.astype(distinct, E.dtype)
    _, unit, C = simplex.centred(xp, E)
    # The squared height of each vertex over the others.
    heights = unit**2 / xp.linalg.diagonal(backend.solve(simplex.gram(xp, C) + 1, eye(xp, r, E)))
    worth = xp.abs(heights) * ((A * A) @ problem.w) / 2
    lead = _lead(backend, problem, E, A)
    return xp.stack([use, worth, lead.power - lead.noise + use * 0, lead.noise + use * 0])


def helpful_atom(backend: Backend, problem: Problem, R: Array) -> Array:
    """Return one-hot weights (1, m) of the atom that the largest residuals R (n, p) need most."""
    xp = backend.xp
    squares = backend.dot_rows(R, R) * xp.astype(problem.w > 0, R.dtype)
    worst = xp.argsort(-squares, stable=True)[: min(_FEW, R.shape[0])]
    R, Y, w = (xp.take(x, worst, axis=0) for x in (R, problem.Y, problem.w))
    return start.best_new_atom(xp, problem.D - problem.offset, Y + R, R, w)


def newcomers(backend: Backend, problem: Problem, B: Array, A: Array) -> Array:
    """Return the weights (4, m) of each `Newcomer`."""
    xp, m, E = backend.xp, B.shape[1], problem.endmembers(B)
    R, use = simplex.residuals(problem.Y, E, A), A @ problem.w
    pixel = xp.take(problem.Y, _lead(backend, problem, E, A).pixel, axis=0)
    purity = xp.max(B, axis=1) / (xp.sum(B, axis=1) + TINY) + 2 * xp.astype(
        use == xp.min(use), B.dtype
    )
    blends = xp.take(B, xp.stack([xp.argmin(purity), xp.argmax(use)]), axis=0)
    lesser = blends - 2 * one_hot(xp, xp.argmax(blends, axis=1), m, B)
    seconds = one_hot(xp, xp.argmax(lesser, axis=1), m, B)
    nearest = nearest_weights(backend, problem, pixel, rounds=2)
    return xp.concat([helpful_atom(backend, problem, R), nearest, seconds])


def swapped(backend: Backend, B: Array, others: Array, leaving: int, coming: int) -> Array:
    """Return B (r, m) with row `leaving` replaced by row `coming` of `others`."""
    xp = backend.xp
    gone = (xp.cumulative_sum(xp.ones_like(B[:, 0])) == leaving + 1)[:, None]
    chosen = xp.cumulative_sum(xp.ones_like(others[:, 0])) == coming + 1
    return xp.where(gone, xp.astype(chosen, B.dtype) @ others, B)


def grown(backend: Backend, problem: Problem, B: Array) -> Array:
    """Return the weights B (r, m) with one more row, which serves the worst-fitted pixels."""
    E = problem.endmembers(B)
    A, _ = solve_abundances(backend, problem.Y, E)
    R = simplex.residuals(problem.Y, E, A)
    return backend.xp.concat([B, helpful_atom(backend, problem, R)])

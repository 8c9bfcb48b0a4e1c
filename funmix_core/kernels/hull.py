"""The B-step: descent over the library's convex hull, or over the box 0 ≤ B ≤ 1.

An active-set method, batched over the endmembers. Each works on a fixed number of slots, filled
with its atoms in use and the most promising others, so that no shape depends on the data.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from funmix_core._base._typing import Array, Namespace
from funmix_core.kernels._arrays import TINY, device, epsilon, eye, full
from funmix_core.kernels.metric import Metric

_HUGE = 1e18


def descend(
    xp: Namespace,
    B: Array,
    D: Array,
    gradient: Array,
    cost: Array | None,
    metric: Metric | None,
    *,
    slots: int,
    pivots: int,
    repeat: Callable[..., Any] | None = None,
) -> Array:
    """Lower  gradientᵀδ + ½ δᵀM δ + cost · 1ᵀb,  δ = (b − B) D,  for each row b of the weights.

    Repeated with ``gradient = B D − target`` and no metric, this converges to the projection of
    the targets. If more atoms are in use than there are slots, the rest stay as they are for
    this call, which is slower but has the same limit.

    Parameters
    ----------
    xp : namespace
    B : (r, m) array
        Feasible weights.
    D : (m, p) array
    gradient : (r, p) array
    cost : (r, 1) array or None
        None for convex weights; else the l1 weight, with 0 ≤ b ≤ 1.
    metric : Metric or None
        M; the identity if None.
    slots, pivots : int
        Atoms considered, and changes of the active set, for each endmember.
    repeat : callable, optional
        A backend's loop, which spares a compiler the unrolled pivots.

    Returns
    -------
    (r, m) array
        Feasible weights.
    """
    (r, m), convex = B.shape, cost is None
    s = min(slots, m)
    g = gradient @ D.T
    g = g - xp.vecdot(g, B)[:, None] if convex else g + cost

    order = xp.argsort(_priority(xp, B, g, convex), axis=1, stable=True)
    chosen, ordered = order[:, :s], xp.take_along_axis(B, order, axis=1)
    w, g = ordered[:, :s], xp.take_along_axis(g, chosen, axis=1)
    T = xp.reshape(xp.take(D, xp.reshape(chosen, (-1,)), axis=0), (r, s, -1))
    if convex:  # about the current point the Gram matrix is well enough conditioned for float32
        T = T - (B @ D)[:, None, :]
    Q, size = _gram(xp, T, metric)
    g = g / size

    if convex:  # the multiplier of the sum becomes one more variable, far from its bound
        column, corner = full(xp, 1, B, (r, s, 1)), full(xp, 0, B, (r, 1))
        last = xp.concat([column.mT, corner[:, :, None]], axis=2)
        Q = xp.concat([xp.concat([Q, column], axis=2), last], axis=1)
        w, g = xp.concat([w, corner + _HUGE], axis=1), xp.concat([g, corner], axis=1)
    pivot = partial(_pivot, xp, Q, _constants(xp, w), capped=not convex)
    w, _ = (repeat or _unrolled)(pivots, pivot, (w, g))

    ordered = xp.concat([w[:, :s], ordered[:, s:]], axis=1) if s < m else w[:, :s]
    B = xp.take_along_axis(ordered, xp.argsort(order, axis=1), axis=1)
    return B / xp.sum(B, axis=1, keepdims=True) if convex else B


def _priority(xp: Namespace, B: Array, g: Array, convex: bool) -> Array:
    """Rank the atoms, lowest first: the two steepest ways down, those in use, then the rest."""
    used, zero = B > 0, full(xp, 0, B)
    # Weight can go to any atom (below the cap), and can come from any atom in use.
    up = g if convex else xp.where(B < 1, g, zero)
    down = xp.where(used, g, zero)
    steepest = (up == xp.min(up, axis=1, keepdims=True)) & (up < 0)
    steepest = steepest | ((down == xp.max(down, axis=1, keepdims=True)) & used)
    size = xp.abs(g)
    top = xp.max(size, axis=1, keepdims=True) + TINY
    return xp.where(steepest, -4 * top, xp.where(used, -2 * top - size, g))


def _gram(xp: Namespace, T: Array, metric: Metric | None) -> tuple[Array, Array]:
    """Return T M Tᵀ (r, s, s) with a ridge, divided by its size (r, 1), and that size."""
    Q = T @ T.mT
    diagonal = xp.linalg.diagonal(Q)
    size = xp.mean(diagonal, axis=1, keepdims=True) + TINY
    if metric is not None:
        inside = T @ metric.basis
        Q = Q + inside @ metric.W @ inside.mT
    # The ridge acts on the step, so it slows the flattest directions but biases nothing.
    ridge = max(4 * epsilon(xp, T), 1e-13) * (diagonal + size)
    return (Q + ridge[:, None, :] * eye(xp, T.shape[1], T)) / size[:, :, None], size


class _Constants(NamedTuple):
    zero: Array
    one: Array
    huge: Array
    identity: Array
    positions: Array


def _constants(xp: Namespace, w: Array) -> _Constants:
    s = w.shape[1]
    zero, one, huge = (full(xp, value, w) for value in (0, 1, _HUGE))
    return _Constants(zero, one, huge, eye(xp, s, w), xp.arange(s, device=device(w)))


def _unrolled(count: int, body: Callable[[Any], Any], state: Any) -> Any:
    for _ in range(count):
        state = body(state)
    return state


def _pivot(
    xp: Namespace, Q: Array, constants: _Constants, point: tuple[Array, Array], *, capped: bool
) -> tuple[Array, Array]:
    """Free the best bound variable, and step until another meets its bound."""
    (zero, one, huge, identity, positions), (w, g) = constants, point
    bound, slope = w == 0, g
    if capped:
        inward = xp.where(bound, one, -one)
        bound, slope = bound | (w == 1), g * inward
    entering = (positions == xp.argmin(xp.where(bound, slope, huge), axis=1, keepdims=True)) & bound
    moving = entering == bound
    unit = xp.astype(entering, w.dtype)
    if capped:
        unit = unit * inward

    system = xp.where(moving[:, :, None] & moving[:, None, :], Q, identity)
    X = xp.linalg.solve(system, xp.stack([xp.where(moving, g, zero), unit], axis=2))
    # d is minus the step. If the entering variable would leave its range, the second solution
    # takes it out of the system again.
    entry = unit[:, None, :] @ X
    d = X[:, :, 0] - X[:, :, 1] * (xp.maximum(entry[:, :, 0], zero) / (entry[:, :, 1] + TINY))
    d = xp.where(entering & (entry[:, :, 0] > 0), zero, d)

    if capped:
        limit = xp.where(d > 0, zero, one)
        reach = xp.where(d == 0, huge, (w - limit) / d)
    else:
        limit, reach = zero, xp.where(d > 0, w / d, huge)
    length = xp.minimum(xp.min(reach, axis=1, keepdims=True), one)
    d = length * d
    w = xp.maximum(xp.where(reach <= length, limit, w - d), zero)
    return xp.minimum(w, one) if capped else w, g - (Q @ d[:, :, None])[:, :, 0]

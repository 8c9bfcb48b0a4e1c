"""The B-step: descent over the library's convex hull, or over the box 0 ≤ B ≤ 1.

The work is done on a fixed number of slots, filled with the atoms in use and the most promising
others, so that no shape depends on the data. Atoms in use that find no slot keep their proportions,
which is slower but has the same limit.

A slot of convex weights moves its endmember e towards its atom d, along d − e. Adding δ to the
weights and dividing by their new sum then moves e by  Σ δ (d − e) / (1 + Σ δ),  so the sum needs no
constraint: a penalty on (Σ δ)² keeps the divisor near one, and vanishes at a minimum.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from funmix_core._base._typing import Array, Namespace
from funmix_core.kernels import box
from funmix_core.kernels._arrays import TINY, device, epsilon, eye, full, one_hot

if TYPE_CHECKING:
    from funmix_backends import Backend


class Slots(NamedTuple):
    """The weights that may change, in b independent problems of s slots each."""

    atoms: Array  # (b, s) int
    owners: Array  # (b, r / b, s) bool: the endmember of each slot, unless that is pinned
    w: Array  # (b, 1, s)
    g: Array  # (b, 1, s): the slope of the objective
    T: Array  # (b, s, p): how each moves its endmember


def fill(
    backend: Backend,
    B: Array,
    D: Array,
    gradient: Array,
    cost: Array | None,
    shape: tuple[int, int],
    pinned: Array | None = None,
) -> Slots:
    """Choose slots of the `shape` (b, s), where b is 1 for one coupled problem, or else r.

    B (r, m) are feasible weights on D (m, p), and `gradient` (r, p) is that of the endmembers.
    `cost` is None for convex weights, else the l1 weight. Rows `pinned` (r, 1) stay as they are.

    Similar atoms make the slots' problem far worse conditioned than the pixels', and it is small.
    So the slots are in float64 where the device has it, which saves iterations.
    """
    xp, (r, m), (b, s), convex = backend.xp, B.shape, shape, cost is None
    s = min(s, r * m // b)
    g = gradient @ D.T
    g = g - xp.sum(g * B, axis=1, keepdims=True) if convex else g + cost
    rank = _priority(xp, B, g, convex)
    rank = rank if pinned is None else xp.where(pinned, full(xp, 2, B), rank)
    # The order of equal ranks does not matter, and a stable sort is several times slower.
    chosen = xp.argsort(xp.reshape(rank, (b, -1)), axis=1, stable=False)[:, :s]
    w = xp.take_along_axis(xp.reshape(B, (b, -1)), chosen, axis=1)[:, None, :]
    owners = chosen[:, None, :] // m == xp.arange(r // b, device=device(B))[:, None]
    if pinned is not None:
        owners = owners & ~xp.reshape(pinned, (b, -1, 1))
    T = xp.reshape(xp.take(D, xp.reshape(chosen % m, (-1,)), axis=0), (b, s, -1))
    wide = xp.float64 if backend.has_float64 else B.dtype
    T, w, members, gradient = (xp.astype(x, wide) for x in (T, w, owners, gradient))
    if convex:
        T = T - members.mT @ xp.reshape(xp.astype(B @ D, wide), (b, r // b, -1))
    g = xp.reshape(gradient, (b, r // b, -1)) @ T.mT
    g = g if convex else g + xp.reshape(cost + 0 * B[:, :1], (b, -1, 1))
    return Slots(chosen % m, owners, w, xp.sum(g * members, axis=1, keepdims=True), T)


def _priority(xp: Namespace, B: Array, g: Array, convex: bool) -> Array:
    """Rank the atoms, lowest first: the two steepest ways down, those in use, then the rest."""
    used, zero = B > 0, full(xp, 0, B)
    # Weight can go to any atom (below the cap), and can come from any atom in use.
    up, down = g if convex else xp.where(B < 1, g, zero), xp.where(used, g, zero)
    least = xp.min(up, axis=1, keepdims=True)
    steepest = ((up == least) & (up < 0)) | ((down == xp.max(down, axis=1, keepdims=True)) & used)
    rise = (g - least) / (xp.max(g, axis=1, keepdims=True) - least + TINY)
    return xp.where(steepest, zero - 3, xp.where(used, -1 - B, rise))


def descend(
    backend: Backend, B: Array, slots: Slots, Q: Array, stiff: Array, *, convex: bool, pivots: int
) -> tuple[Array, Array, Array]:
    """Lower  gᵀδ + ½ δᵀQ δ  over the slots.

    Q is (b, s, s), and `stiff` (b, 1, s) bounds its diagonal and sets the scale of its rounding.
    Returns feasible weights (r, m), and the sums of gᵀδ and of δᵀQ δ over the problems.
    """
    xp, atoms, owners, w, g = backend.xp, slots.atoms, slots.owners, slots.w, slots.g
    s, members = w.shape[2], xp.astype(owners, w.dtype)
    typical = stiff @ members.mT / (xp.sum(members, axis=2)[:, None, :] + TINY) @ members
    typical = typical + epsilon(xp, w) * xp.max(stiff, axis=2, keepdims=True) + TINY
    # The ridge acts on the step, so it slows the flattest directions but biases nothing.
    system = Q + max(4 * epsilon(xp, w), 1e-13) * (stiff + typical) * eye(xp, s, w)
    if convex:
        system = system + (members * typical).mT @ members
    size = xp.max(typical, axis=2, keepdims=True)
    new = box.minimise(
        backend, system / size, g / size, w, owners, capped=not convex, pivots=pivots
    )

    step = new - w
    if convex:
        step = step / (1 + step @ members.mT @ members)
    places = one_hot(xp, atoms, B.shape[1], B)
    old, new = (xp.reshape(xp.astype(members * x, B.dtype) @ places, B.shape) for x in (w, new))
    B = B - old + new  # in this order a weight that leaves becomes exactly zero
    B = B / xp.sum(B, axis=1, keepdims=True) if convex else B
    slope, curvature = (xp.astype(xp.sum(x * step), B.dtype) for x in (g, step @ Q))
    return B, slope, curvature


def sure_gain(xp: Namespace, slots: Slots, stiff: Array, *, convex: bool) -> Array:
    """Return the most that moving one slot alone gains, at the curvatures `stiff` (b, 1, s)."""
    step = xp.maximum(-slots.g / (stiff + TINY), -slots.w)
    step = step if convex else xp.minimum(step, 1 - slots.w)
    return xp.max(-step * (slots.g + stiff * step / 2))


def approach(
    backend: Backend,
    B: Array,
    D: Array,
    gradient: Array,
    cost: Array | None,
    slots: int,
    pivots: int,
) -> Array:
    """Lower  gradientᵀδ + ½‖δ‖² + cost · 1ᵀb,  δ = (b − B) D,  for each row b of the weights.

    Repeated with ``gradient = B D − targets``, this converges to the projection of the targets.
    """
    chosen = fill(backend, B, D, gradient, cost, (B.shape[0], slots))
    Q = chosen.T @ chosen.T.mT
    diagonal = backend.xp.linalg.diagonal(Q)[:, None, :]
    B, _, _ = descend(backend, B, chosen, Q, diagonal, convex=cost is None, pivots=pivots)
    return B

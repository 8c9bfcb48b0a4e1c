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
    xp: Namespace,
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
    """
    (r, m), (b, s), convex = B.shape, shape, cost is None
    s = min(s, r * m // b)
    g = gradient @ D.T
    g = g - xp.sum(g * B, axis=1, keepdims=True) if convex else g + cost
    rank = _priority(xp, B, g, convex)
    rank = rank if pinned is None else xp.where(pinned, full(xp, 2, B), rank)
    chosen = xp.argsort(xp.reshape(rank, (b, -1)), axis=1, stable=True)[:, :s]
    w, g = (xp.take_along_axis(xp.reshape(x, (b, -1)), chosen, axis=1)[:, None, :] for x in (B, g))
    owners = chosen[:, None, :] // m == xp.arange(r // b, device=device(B))[:, None]
    if pinned is not None:
        owners = owners & ~xp.reshape(pinned, (b, -1, 1))
    T = xp.reshape(xp.take(D, xp.reshape(chosen % m, (-1,)), axis=0), (b, s, -1))
    if convex:  # about the current point, the Gram matrix is well enough conditioned for float32
        T = T - xp.astype(owners, B.dtype).mT @ xp.reshape(B @ D, (b, r // b, -1))
    return Slots(chosen % m, owners, w, g, T)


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
    """Lower  gᵀδ + ½ δᵀQ δ  over the slots, for Q (b, s, s) with a diagonal below `stiff` (b, 1, s).

    Returns feasible weights (r, m), and the sums of gᵀδ and of δᵀQ δ over the problems.
    """
    xp, (atoms, owners, w, g, _) = backend.xp, slots
    s, members = w.shape[2], xp.astype(owners, B.dtype)
    typical = stiff @ members.mT / (xp.sum(members, axis=2)[:, None, :] + TINY) @ members
    typical = typical + epsilon(xp, B) * xp.max(stiff, axis=2, keepdims=True) + TINY
    # The ridge acts on the step, so it slows the flattest directions but biases nothing.
    system = Q + max(4 * epsilon(xp, B), 1e-13) * (stiff + typical) * eye(xp, s, B)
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
    old, new = (xp.reshape((members * x) @ places, B.shape) for x in (w, new))
    B = B - old + new  # in this order a weight that leaves becomes exactly zero
    B = B / xp.sum(B, axis=1, keepdims=True) if convex else B
    return B, xp.sum(g * step), xp.sum(step @ Q * step)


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
    chosen = fill(backend.xp, B, D, gradient, cost, (B.shape[0], slots))
    Q = chosen.T @ chosen.T.mT
    diagonal = backend.xp.linalg.diagonal(Q)[:, None, :]
    return descend(backend, B, chosen, Q, diagonal, convex=cost is None, pivots=pivots)[0]

"""Fully constrained least squares, solved to its optimality conditions."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from funmix_core._base._typing import Array, Namespace
from funmix_core.kernels import admm, simplex
from funmix_core.kernels._arrays import TINY, device, epsilon, full

if TYPE_CHECKING:
    from funmix_backends import Backend

_STRAGGLERS = 8  # once all but one pixel in this many are done, only those go on
_COMPACT_ABOVE = 2048


class _State(NamedTuple):
    A: Array  # (r, n)
    free: Array  # (r, n) bool
    face: Array  # (r, n) bool: the last face on which the pixel reached a minimum
    pending: Array  # (n,) bool
    pivots: Array  # ()


def solve_abundances(
    backend: Backend,
    Y: Array,
    E: Array,
    start: Array | None = None,
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    compact: bool = True,
) -> tuple[Array, Array]:
    """Return the abundances (r, n) of Y (n, p) on E (r, p), and which pixels (n,) fell short.

    A pixel is done when it is at the minimum of a face and no multiplier is below −tol, in units
    of the endmembers' spread times the pixel's distance from them. `start` (r, n) is feasible.
    With `compact` the last pixels go on alone, which is faster but twice the code to compile.
    """
    xp, r, n = backend.xp, E.shape[0], Y.shape[0]
    patient = 4 * r + 10
    limit = 3 * patient if max_iter is None else max_iter
    tolerance = epsilon(xp, E) if tol is None else tol

    narrow = epsilon(xp, E) > 1e-10  # in float32 the ridge holds back a long step noticeably

    def settle(f: simplex.Frame, state: _State, allowed: int) -> _State:
        slack = -tolerance * (1 + xp.max(xp.abs(f.Z), axis=0))

        def more(state: _State) -> Array:
            return (xp.count_nonzero(state.pending) > allowed) & (state.pivots < limit)

        def pivot(state: _State) -> _State:
            A, free, multipliers, landed = simplex.pivot(xp, f, state.A, state.free)
            # Only rounding can lead back to a face, or keep a pixel going for so long.
            back = xp.all(state.free == state.face, axis=0)
            patience = 1 + 1000 * xp.astype(state.pivots > patient, A.dtype)
            optimal = xp.min(multipliers, axis=0) >= slack * patience
            if narrow:
                optimal = optimal & (xp.max(xp.abs(A - state.A), axis=0) < 0.02)
            done = landed & (back | optimal)
            face = (state.free & landed) | (state.face & ~landed)
            return _State(A, free, face, state.pending & ~done, state.pivots + 1)

        return backend.loop(more, pivot, state)

    f = simplex.frame(xp, Y, E)
    A = full(xp, 0, E, (r, n))
    nowhere = A != 0
    A, free = (A, _first_faces(xp, f, A)) if start is None else (start, start > 0)
    state = _State(A, free, nowhere, ~nowhere[0, :], full(xp, 0, A))
    few = n // _STRAGGLERS if compact and n > _COMPACT_ABOVE else 0
    A, free, face, pending, pivots = settle(f, state, few)
    if few:
        order = xp.argsort(xp.astype(~pending, xp.int8), stable=True)[:few]
        part = _State._make(
            [*(xp.take(x, order, axis=-1) for x in (A, free, face, pending)), pivots]
        )
        part = settle(f._replace(Z=xp.take(f.Z, order, axis=1)), part, 0)
        # Pending pixels keep their order, so counting them gives each one's place in the part.
        rank = xp.cumulative_sum(xp.astype(pending, order.dtype), dtype=order.dtype) - 1
        moved = pending & (rank < few)
        place = xp.where(moved, rank + n, xp.arange(n, dtype=order.dtype, device=device(A)))
        A, pending = (
            xp.take(xp.concat(pair, axis=-1), place, axis=-1)
            for pair in ([A, part.A], [pending, part.pending])
        )
    A = A + TINY * xp.astype(pending, A.dtype)  # a pixel cut off before its first feasible face
    return A / xp.sum(A, axis=0), pending


def _first_faces(xp: Namespace, f: simplex.Frame, zeros: Array) -> Array:
    """Guess the faces (r, n). A pivot costs r³, so with many endmembers some ADMM steps pay."""
    if zeros.shape[0] < 8:
        return zeros == 0
    # The penalty lies amid the eigenvalues of V Vᵀ, whose sum is one, for typical spectra.
    _, V = admm.abundance_admm(xp, f.Z.T, f.V, zeros, full(xp, 0.002, zeros), 25)
    return (V > 0) | (xp.max(V, axis=0) == V)


def attach_derivative(backend: Backend, Y: Array, E: Array, A: Array) -> Array:
    """Return the solution A (r, n) with its derivatives in Y and E.

    Near a solution, A is the minimum on a fixed face: one linear system for each pixel. Solving
    it once more under automatic differentiation is the implicit derivative, of any order and in
    either mode, and keeps nothing from the iterations.
    """
    xp = backend.xp
    centre, unit, C = simplex.centred(xp, E)
    descent = (C @ Y.T - (C @ centre)[:, None]) / unit - C @ C.T @ A
    again, _, _ = simplex.face_minimum(xp, simplex.gram(xp, C), descent, A, A > 0)
    return A + (again - backend.detach(again))

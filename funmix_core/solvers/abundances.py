"""Fully constrained least squares, solved to its optimality conditions."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from funmix_core._base._typing import Array
from funmix_core.kernels import admm, simplex
from funmix_core.kernels._arrays import epsilon, full

if TYPE_CHECKING:
    from funmix_backends import Backend

_STRAGGLERS = 8  # once all but one pixel in this many are done, only those go on
_COMPACT_ABOVE = 2048


class _State(NamedTuple):
    A: Array  # (r, n)
    free: Array  # (r, n) bool
    face: Array  # (r, n) bool: the last face on which the pixel reached a minimum
    pending: Array  # (n,) bool
    pivots: Array  # (n,): made so far


def width(r: int) -> int:
    """Return the most values for each pixel in one array of `solve_abundances`."""
    return max((r + 1) ** 2, 2**r if r <= simplex.FEW else 0)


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

    f = simplex.frame(backend, Y, E)

    def pivot(state: _State, Z: Array, slack: Array) -> _State:
        A, free, multipliers, landed = simplex.pivot(backend, f._replace(Z=Z), state.A, state.free)
        # Only rounding can lead back to a face, or keep a pixel going for so long.
        back = xp.all(state.free == state.face, axis=0)
        patience = 1 + 1000 * xp.astype(state.pivots > patient, A.dtype)
        optimal = xp.min(multipliers, axis=0) >= slack * patience
        if narrow:
            optimal = optimal & (xp.max(xp.abs(A - state.A), axis=0) < 0.02)
        done = landed & (back | optimal)
        face = (state.free & landed) | (state.face & ~landed)
        A = xp.where(state.pending, A, state.A)  # or it might be left between two faces
        return _State(A, free, face, state.pending & ~done, state.pivots + 1)

    def settle(state: _State, *constants: Array, allowed: int) -> _State:
        def more(state: _State) -> Array:
            return (xp.count_nonzero(state.pending) > allowed) & (state.pivots[0] < limit)

        return backend.loop(more, lambda state: pivot(state, *constants), state)

    A = guess(backend, f) if start is None else start
    nowhere, constants = A < 0, (f.Z, -tolerance * (1 + xp.max(xp.abs(f.Z), axis=0)))
    state = _State(A, A > 0, nowhere, ~nowhere[0, :], full(xp, 0, A, (n,)))
    if not backend.prefers_few_calls:
        state = backend.repeat_where(limit, pivot, state, *constants, most=n)
    elif compact and r > simplex.FEW and n > _COMPACT_ABOVE:
        few = n // _STRAGGLERS
        state = settle(state, *constants, allowed=few)
        state = backend.repeat_where(1, partial(settle, allowed=0), state, *constants, most=few)
    else:
        state = settle(state, *constants, allowed=0)
    return state.A / xp.sum(state.A, axis=0), state.pending


def guess(backend: Backend, f: simplex.Frame) -> Array:
    """Return feasible abundances (r, n) that are near the solution, and mostly on its faces.

    A pivot costs r³, so with many endmembers some ADMM steps pay.
    """
    xp, r = backend.xp, f.V.shape[0]
    vertices, Z = (xp.astype(x, xp.float32, copy=False) for x in (f.V, f.Z))  # enough for a guess
    if r <= simplex.FEW:
        A = simplex.best_faces(backend, f._replace(V=vertices, K=simplex.gram(xp, vertices), Z=Z))
    else:
        # The penalty lies amid the eigenvalues of V Vᵀ, whose sum is one, for typical spectra.
        mu = full(xp, 0.002, Z)
        gain, offset = admm.quec(backend, vertices, mu)
        constant = gain @ vertices @ Z + offset
        steps = min(5 * r // 2, 40)  # as timed with the pivots that follow, for r of 9 and 14
        A = simplex.feasible(xp, admm.relaxed(backend, mu * gain, constant, constant, steps))
    return xp.astype(A, f.V.dtype, copy=False)


def layer(
    backend: Backend,
    Y: Array,
    E: Array,
    *,
    tol: float | None,
    max_iter: int | None,
    differentiable: bool,
) -> tuple[Array, Array]:
    """Return `solve_abundances`, with the derivatives in Y and E if they are wanted."""
    constants = backend.detach(Y), backend.detach(E)
    A, pending = solve_abundances(backend, *constants, tol=tol, max_iter=max_iter)
    return attach_derivative(backend, Y, E, A) if differentiable else A, pending


def attach_derivative(backend: Backend, Y: Array, E: Array, A: Array) -> Array:
    """Return the solution A (r, n) with its derivatives in Y and E.

    Near a solution, A is the minimum on a fixed face: one linear system for each pixel. Solving
    it once more under automatic differentiation is the implicit derivative, of any order and in
    either mode, and keeps nothing from the iterations.
    """
    xp = backend.xp
    centre, unit, C = simplex.centred(xp, E)
    descent = (C @ Y.T - (C @ centre)[:, None]) / unit - C @ C.T @ A
    again, _, _ = simplex.face_minimum(backend, simplex.gram(xp, C), descent, A, A > 0)
    return A + (again - backend.detach(again))

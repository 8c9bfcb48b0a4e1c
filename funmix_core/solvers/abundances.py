"""Fully constrained least squares (FCLS), solved to its optimality conditions.

For each pixel y, the problem [1]_ is to minimise ½‖y − Eᵀa‖² subject to a ≥ 0 and 1ᵀa = 1. It is
solved by a primal active-set method [2]_, for all pixels at once. Each pixel has a feasible a and a
face: the abundances that are free, while the others are fixed at zero.

1. Project the pixels on the plane of the endmembers. That leaves r − 1 coordinates of each.
2. Guess a, and take its positive entries as the face. Up to six endmembers, the guess is the best
   of all faces. Past that, it comes from a few of the paper's ADMM steps.
3. Pivot: solve for the minimum on the face, and step towards it. If an abundance reaches zero on
   the way, stop there and fix it. If none does, free every abundance whose multiplier is negative.
4. A pixel is done when it has taken a full step and no multiplier is below −tol, or when rounding
   has brought it back to the face of its last full step. The others go back to 3.

Absent materials get exact zeros.

References
----------
.. [1] D. C. Heinz and C.-I Chang, "Fully constrained least squares linear spectral mixture analysis
   method for material quantification in hyperspectral imagery", IEEE Transactions on Geoscience and
   Remote Sensing 39(3), 529-545, 2001.
.. [2] J. Nocedal and S. J. Wright, "Numerical Optimization", 2nd edition, Springer, 2006,
   section 16.5.
"""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from funmix_core._base._typing import Array
from funmix_core.kernels import admm, simplex
from funmix_core.kernels._arrays import cast, epsilon, full
from funmix_core.kernels.faces import face_minimum

if TYPE_CHECKING:
    from funmix_backends import Backend

# A pixel that needs more than 4 r + 10 pivots is taken to be cycling on rounding errors, and gets a
# looser tolerance. These generous counts were chosen by trial on degenerate endmembers.
_PIVOTS_PER_ENDMEMBER = 4
_EXTRA_PIVOTS = 10
_LOOSENING = 1000  # what is then added to the tolerance, in multiples of it
_LIMIT_OVER_EXPECTED = 3  # the default `max_iter`, in multiples of 4 r + 10

# In float32, the ridge of the Gram matrix shortens a long step by enough to matter. So a pixel goes
# on until no abundance changes by more than this in a pivot. It was chosen by trial.
_LONGEST_FINAL_STEP = 0.02

# The last pixels go on alone once at most one in `_COMPACTION` is left. Both come from timings.
_COMPACTION = 8
_COMPACT_ABOVE = 2048  # pixels

# The guess for many endmembers. The numbers of steps were timed with the pivots that follow them,
# for r = 9 and r = 14.
_ADMM_PENALTY = 0.002  # lies amid the eigenvalues of V Vᵀ, whose sum is one, for typical spectra
_ADMM_STEPS_PER_ENDMEMBER = 2.5
_MOST_ADMM_STEPS = 40


class _State(NamedTuple):
    A: Array  # (r, n)
    free: Array  # (r, n) bool: the face to try next
    last_face: Array  # (r, n) bool: the face of the pixel's last full step
    pending: Array  # (n,) bool: the pixel is not done
    pivots: Array  # (n,): made so far


def values_per_pixel(r: int) -> int:
    """Return the most values that one array of `solve_abundances` holds for each pixel."""
    return max((r + 1) ** 2, 2**r if r <= simplex.MAX_ENUMERATED else 0)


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
    """Return the abundances (r, n) of Y (n, p) on E (r, p), and which pixels (n,) are not done.

    `tol` bounds the negative multipliers, in units of the endmembers' spread times the pixel's
    distance from them. `start` (r, n) is feasible, and replaces the guess. With `compact`, the last
    pixels go on alone, which is faster but gives a compiler twice the code.
    """
    xp = backend.xp
    r = E.shape[0]
    n = Y.shape[0]
    expected = _PIVOTS_PER_ENDMEMBER * r + _EXTRA_PIVOTS
    limit = _LIMIT_OVER_EXPECTED * expected if max_iter is None else max_iter
    tolerance = epsilon(xp, E) if tol is None else tol
    f = simplex.frame(backend, Y, E)

    def pivot(state: _State, Z: Array, least_multiplier: Array) -> _State:
        step = simplex.pivot(backend, f._replace(Z=Z), state.A, state.free)
        loosening = 1 + _LOOSENING * xp.astype(state.pivots > expected, E.dtype)
        optimal = xp.min(step.multipliers, axis=0) >= least_multiplier * loosening
        if E.dtype == xp.float32:
            optimal = optimal & (xp.max(xp.abs(step.A - state.A), axis=0) < _LONGEST_FINAL_STEP)
        cycling = xp.all(state.free == state.last_face, axis=0)
        done = step.full_step & (cycling | optimal)
        last_face = (state.free & step.full_step) | (state.last_face & ~step.full_step)
        # A pixel that is done stays, since further pivots might leave it between two faces.
        A = xp.where(state.pending, step.A, state.A)
        return _State(A, step.free, last_face, state.pending & ~done, state.pivots + 1)

    def pivot_until(state: _State, *constants: Array, pending: int) -> _State:
        def more(state: _State) -> Array:
            return (xp.count_nonzero(state.pending) > pending) & (state.pivots[0] < limit)

        return backend.loop(more, lambda state: pivot(state, *constants), state)

    A = guess(backend, f, xp.float32) if start is None else start
    no_face = A < 0
    state = _State(A, A > 0, no_face, ~no_face[0, :], full(xp, 0, A, (n,)))
    constants = f.Z, -tolerance * (1 + xp.max(xp.abs(f.Z), axis=0))
    if backend.skips_finished:
        state = backend.repeat_where(limit, pivot, state, *constants, most=n)
    elif compact and r > simplex.MAX_ENUMERATED and n > _COMPACT_ABOVE:
        few = n // _COMPACTION
        state = pivot_until(state, *constants, pending=few)
        finish = partial(pivot_until, pending=0)
        state = backend.repeat_where(1, finish, state, *constants, most=few)
    else:
        state = pivot_until(state, *constants, pending=0)
    return state.A / xp.sum(state.A, axis=0), state.pending


def guess(backend: Backend, f: simplex.Frame, dtype: Any) -> Array:
    """Return feasible abundances (r, n) that are near the solution, and mostly on its faces.

    A pivot costs r³ operations for each pixel and an ADMM step r², so with many endmembers some
    ADMM steps pay. They are computed in `dtype`. Single precision is enough if the pivots that
    follow go on until they are done.
    """
    xp = backend.xp
    r = f.V.shape[0]
    V, Z = (cast(xp, x, dtype) for x in (f.V, f.Z))
    # Trying every face is long to compile, which does not pay where later pivots are cheap.
    if r <= simplex.MAX_ENUMERATED and not (backend.compiles_each_shape and backend.skips_finished):
        A = simplex.best_faces(backend, f._replace(V=V, K=simplex.gram(xp, V), Z=Z))
    else:
        mu = full(xp, _ADMM_PENALTY, Z)
        gain, offset = admm.quec(backend, V, mu)
        constant = gain @ V @ Z + offset
        steps = min(int(_ADMM_STEPS_PER_ENDMEMBER * r), _MOST_ADMM_STEPS)
        A = simplex.make_feasible(xp, admm.relaxed(backend, mu * gain, constant, constant, steps))
    return cast(xp, A, f.V.dtype)


def attach_derivative(backend: Backend, Y: Array, E: Array, A: Array) -> Array:
    """Return the solution A (r, n) with its derivatives in Y and E.

    Near a solution, A is the minimum on a fixed face: one linear system for each pixel. Solving
    it once more under automatic differentiation is the implicit derivative, of any order and in
    either mode, and keeps nothing from the iterations.
    """
    xp = backend.xp
    centre, spread, C = simplex.centred(xp, E)
    descent = (C @ Y.T - (C @ centre)[:, None]) / spread - C @ C.T @ A
    again, _, _ = face_minimum(backend, simplex.gram(xp, C), descent, A, A > 0)
    return A + (again - backend.detach(again))

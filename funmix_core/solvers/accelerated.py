"""The default solver."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, ClassVar, NamedTuple

from funmix_core._base._typing import Array
from funmix_core.kernels import curvature, hull, simplex
from funmix_core.kernels._arrays import TINY, among, epsilon, full, inner
from funmix_core.solvers.abundances import first_faces
from funmix_core.solvers.problem import Problem

if TYPE_CHECKING:
    from funmix_backends import Backend

FIRST_DAMPING = 0.005
_LEAST_DAMPING = 1e-4
_TRACKING = 5  # further pivots in a step; abundances that lag behind would cost iterations
_CLOSE = 1e-6  # the stationarity below which a step needs no trial


class State(NamedTuple):
    """The iterate of `Accelerated`. The first nine fields belong to the best point so far."""

    B: Array  # (r, m), feasible
    A: Array  # (r, n), feasible
    free: Array  # (r, n) bool
    gradient: Array  # (r, p)
    basis: Array  # (p, k): of the simplex's plane
    normals: Array  # (k, n): of the pixels' faces, in that plane
    objective: Array  # ()
    moves: Array  # (2, r, p): the last steps to it
    changes: Array  # (2, r, p): of the gradient in those steps
    trial: Array  # (r, m), feasible: the model's minimum, not yet tried
    promise: Array  # (): the gain that the model predicts for it; negative at the start
    stiffness: Array  # (): the model's curvature along the way there
    damping: Array  # (): 1 gives the alternating step, 0 the Gauss-Newton one
    probes: Array  # (k, n), constant: directions along which each pixel's face is sounded
    stationarity: Array  # ()


@dataclass(frozen=True, kw_only=True)
class Accelerated:
    """Damped Gauss-Newton steps on all endmembers at once.

    The abundances are minimised out, which leaves a function f(E). Each iteration

    1. solves the abundances for the trial endmembers, and so finds f and ∇f there;
    2. keeps the trial unless f rose, and damps less if the gain was about as predicted;
    3. lowers  ⟨∇f, Δ⟩ + ½ ΔᵀH Δ  over the feasible E + Δ = B D, for the next trial.

    H is the Gauss-Newton matrix, damped towards that of alternating minimisation, which is always
    safe. Stationarity is twice the predicted gain over the objective.

    Parameters
    ----------
    slots : int
        The model has room for ``slots * (1 + r / 4)`` atoms, which the r endmembers share. Doubled
        when they fill up.
    pivots : int
        Active-set pivots on the model in an iteration, besides one and a quarter of r.
    """

    slots: int = 32
    pivots: int = 4

    _State: ClassVar[type] = State
    _check_every: ClassVar[int] = 1
    _max_iter: ClassVar[int] = 5000
    _tol: ClassVar[dict[str, float]] = {"float32": 1e-9, "float64": 1e-10}

    def __post_init__(self) -> None:
        for name, least in (("slots", 4), ("pivots", 1)):
            value = getattr(self, name)
            if not isinstance(value, int) or value < least:
                raise ValueError(f"{name} must be an integer of at least {least}; got {value!r}")

    def _init(
        self,
        backend: Backend,
        problem: Problem,
        B: Array,
        damping: Array | float = FIRST_DAMPING,
        A: Array | None = None,
    ) -> State:
        """Start at B (r, m), from feasible abundances A (r, n) if some are known."""
        xp, E = backend.xp, problem.endmembers(B)
        (r, p), n, k = E.shape, problem.Y.shape[0], max(E.shape[0] - 1, 1)
        if A is None and r > simplex.FEW:
            f = simplex.frame(xp, problem.Y, E)
            cold = full(xp, 0, E, (r, n)), first_faces(backend, f)
            A, free = backend.repeat(3, lambda pair: simplex.pivot(backend, f, *pair)[:2], cold)
            A = A + TINY * xp.astype(free, A.dtype)  # for a pixel that has not landed yet
            A = A / xp.sum(A, axis=0)
        A = full(xp, 1 / r, E, (r, n)) if A is None else A
        # No array stands in two fields: a compiler would specialise on that, and compile twice.
        return State(
            B=B,
            A=A,
            free=A > 0,
            gradient=E * 0,
            basis=full(xp, 0, E, (p, k)),
            normals=full(xp, 0, E, (k, n)),
            objective=problem.energy + 0,
            moves=full(xp, 0, E, (2, r, p)),
            changes=full(xp, 0, E, (2, r, p)),
            trial=B + 0,
            promise=full(xp, -1, E),
            stiffness=full(xp, 0, E),
            damping=full(xp, 0, E) + damping,
            probes=curvature.probes(xp, k, n, E),
            stationarity=full(xp, 1, E),
        )

    def _step(self, backend: Backend, problem: Problem, state: State) -> State:
        return self._propose(backend, problem, _judge(backend, problem, state))

    def _propose(self, backend: Backend, problem: Problem, state: State) -> State:
        xp, B, convex = backend.xp, state.B, problem.cost is None
        shape = 1, self._room(B.shape[0])
        slots = hull.fill(
            backend, B, problem.D, state.gradient, problem.cost, shape, problem.pinned
        )
        known = state.basis, state.normals, state.moves, state.changes
        model = curvature.Model(state.A, problem.w, *known, problem.pull, state.damping)
        H = curvature.in_slots(xp, model, slots)
        trial, slope, stiffness = hull.descend(
            backend, B, slots, *H, convex=convex, pivots=self.pivots + 1 + B.shape[0] // 4
        )
        promise = xp.abs(slope + stiffness / 2)
        stationarity = problem.relative(xp, 2 * promise, state.objective)
        return state._replace(
            trial=trial, promise=promise, stiffness=stiffness, stationarity=stationarity
        )

    def _weights(self, backend: Backend, problem: Problem, state: State) -> Array:
        return backend.xp.where(state.stationarity < _CLOSE, state.trial, state.B)

    def _room(self, r: int) -> int:
        return max(self.slots * (4 + r) // 4, 3 * r)

    def _crowding(self, backend: Backend, state: State) -> Array:
        """Return the share of the slots that are in use, or needed for atoms to enter."""
        xp, (r, m) = backend.xp, state.B.shape
        used = xp.sum(xp.astype(state.trial > 0, state.B.dtype))
        return (used + r) / self._room(r) * float(self._room(r) < r * m)

    def _enlarged(self) -> Accelerated:
        return replace(self, slots=2 * self.slots, pivots=2 * self.pivots)


def _follow(backend: Backend, f: simplex.Frame, state: State) -> list[Array]:
    """Bring the abundances up to date, reading no value.

    Returns them, the faces to try next, the faces last solved on, and how the abundances on those
    respond to the probes. All are (r, n).
    """
    xp, (r, n), pushes = backend.xp, state.A.shape, f.V @ state.probes
    if r <= simplex.FEW:
        free = simplex.best_faces(backend, f)
        A = state.A * xp.astype(free, state.A.dtype)
        A, _, response = simplex.face_minimum(backend, f.K, simplex.descent(f, A), A, free, pushes)
        A = xp.maximum(A, full(xp, 0, A, (n,)))
        return [A / xp.sum(A, axis=0), free, free, response]

    def pivots(count: int, *arrays: Array) -> list[Array]:
        *point, Z, pushes = arrays

        def pivot(point: list[Array]) -> list[Array]:
            A, free, *_ = point
            descent = simplex.descent(f._replace(Z=Z), A)
            target, *found, response = simplex.face_minimum(backend, f.K, descent, A, free, pushes)
            return [*simplex.advance(xp, A, free, target, *found)[:2], free, response]

        return backend.repeat(count, pivot, point)

    # Only the pixels whose face changed go on, and more do the more endmembers there are.
    point, size = [state.A, state.free, state.free, pushes], max(n * (r - 5) // 18, 1000)
    if 4 * size > 3 * n:
        return pivots(1 + _TRACKING, *point, f.Z, pushes)
    point = pivots(1, *point, f.Z, pushes)
    unsettled = xp.any(point[1] != point[2], axis=0)
    return among(xp, unsettled, size, partial(pivots, _TRACKING), point, f.Z, pushes)


def _judge(backend: Backend, problem: Problem, state: State) -> State:
    """Try the trial, keep the better of it and the best so far, and adapt the damping."""
    xp, B, w = backend.xp, state.trial, problem.w
    E = problem.endmembers(B)
    f = simplex.frame(xp, problem.Y, E)
    A, free, face, response = _follow(backend, f, state)
    normals = curvature.normals(xp, state.probes - f.V.T @ response, face, w)
    R, squares = simplex.residuals(backend, problem.Y, E, A)
    objective = w @ squares / 2 + problem.penalty(xp, B, E)
    gradient = (A * w) @ R + problem.pull * E + problem.tilt

    # A gain that is lost in the rounding of the objective still shows in the gradients.
    move, change = (B - state.B) @ problem.D, gradient - state.gradient
    bend = inner(xp, change, move)
    gain, rounding = (
        state.objective - objective,
        200 * epsilon(xp, E) * problem.floor(xp, objective),
    )
    lost = xp.maximum(xp.abs(gain), state.promise) < rounding
    gain = xp.where(lost, state.promise - (bend - state.stiffness) / 2, gain)
    first, ratio, one = state.promise < 0, gain / (state.promise + TINY), full(xp, 1, E)
    factor = xp.where(ratio > 0.6, one / 6, xp.where(ratio < 0.2, one * 5, one))
    # If even the gradients deny a gain below the objective's last digit, only rounding is left.
    failed = xp.where(state.promise < rounding / 200, one, one * (30 * _LEAST_DAMPING))
    least = xp.where(ratio < 0, failed, one * _LEAST_DAMPING)
    damping = xp.minimum(xp.maximum(state.damping * factor, least), one)

    kept = first | (gain >= 0) | (state.damping == 1)
    moves = xp.stack([state.moves[1, ...], move])
    changes = xp.stack([state.changes[1, ...], change])
    tried = B, A, free, gradient, f.basis, normals, objective, moves, changes
    best = [xp.where(kept, new, old) for new, old in zip(tried, state, strict=False)]
    state = State._make([*best, *state[len(best) :]])
    return state._replace(damping=xp.where(first, state.damping, damping))

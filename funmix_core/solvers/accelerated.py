"""The default solver."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, NamedTuple

from funmix_core._base._typing import Array
from funmix_core.kernels import curvature, hull, simplex
from funmix_core.kernels._arrays import TINY, epsilon, full, inner
from funmix_core.solvers.abundances import guess
from funmix_core.solvers.problem import Problem

if TYPE_CHECKING:
    from funmix_backends import Backend

FIRST_DAMPING = 0.005
_LEAST_DAMPING = 1e-4
_TRACKING = 5  # further pivots in a step; abundances that lag behind would cost iterations
_CLOSE = 1e-6  # the stationarity below which a step needs no trial


class State(NamedTuple):
    """The iterate of `Accelerated`. The fields before `moves` belong to the best point so far."""

    B: Array  # (r, m), feasible
    A: Array  # (r, n), feasible
    free: Array  # (r, n) bool
    gradient: Array  # (r, p)
    basis: Array  # (p, k): of the simplex's plane
    normals: Array  # (k, n): of the pixels' faces, in that plane
    objective: Array  # ()
    moves: Array  # (2, r, p): the last steps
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
            A = guess(backend, simplex.frame(backend, problem.Y, E))
        A = full(xp, 0, E, (r, n)) if A is None else A  # from zero, r pivots are sure to land
        # No array stands in two fields: a compiler would specialise on that, and compile twice.
        return State(
            B=B,
            A=A,
            free=(A > 0) | xp.all(A == 0, axis=0),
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
        H, stiff = curvature.in_slots(xp, model, slots)
        trial, slope, stiffness = hull.descend(
            backend, B, slots, H, stiff, convex=convex, pivots=self.pivots + 1 + B.shape[0] // 4
        )
        promise = xp.abs(slope + stiffness / 2)
        # If rounding defeats the pivots, they promise nothing, and that is not convergence.
        sure = xp.astype(hull.sure_gain(xp, slots, stiff, convex=convex), promise.dtype)
        stationarity = problem.relative(xp, 2 * xp.maximum(promise, sure), state.objective)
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


class _Track(NamedTuple):
    """Abundances on their way to the minimum."""

    A: Array  # (r, n)
    free: Array  # (r, n) bool: the face to try next
    face: Array  # (r, n) bool: the one last solved on
    response: Array  # (r, n): of the abundances on that face to the probes
    pending: Array  # (n,) bool


def _tries_every_face(backend: Backend, r: int, n: int) -> bool:
    """Tell whether that is faster than to pivot from the last abundances."""
    return r <= simplex.FEW and (backend.prefers_few_calls or n <= 2000)


def _follow(backend: Backend, f: simplex.Frame, state: State) -> _Track:
    """Bring the abundances up to date with the endmembers of a frame."""
    xp, (r, n), pushes = backend.xp, state.A.shape, f.V @ state.probes

    def pivot(track: _Track, Z: Array, pushes: Array) -> _Track:
        A, face = track.A, track.free
        descent = simplex.descent(f._replace(Z=Z), A)
        target, multipliers, response = simplex.face_minimum(backend, f.K, descent, A, face, pushes)
        step = simplex.advance(xp, A, face, target, multipliers)
        return _Track(step.A, step.free, face, response, xp.any(step.free != face, axis=0))

    track = _Track(state.A, state.free, state.free, pushes, xp.any(state.free, axis=0))
    if _tries_every_face(backend, r, n):
        A = simplex.best_faces(backend, f)
        return pivot(track._replace(A=A, free=A > 0), f.Z, pushes)
    # Only the pixels whose face changed go on, and more do the more endmembers there are.
    most = max(n * (r - 5) // 18, 1000)
    if 4 * most > 3 * n:
        return backend.repeat_where(1 + _TRACKING, pivot, track, f.Z, pushes, most=n)
    return backend.repeat_where(_TRACKING, pivot, pivot(track, f.Z, pushes), f.Z, pushes, most=most)


def _judge(backend: Backend, problem: Problem, state: State) -> State:
    """Try the trial, keep the better of it and the best so far, and adapt the damping."""
    xp, B, w = backend.xp, state.trial, problem.w
    E = problem.endmembers(B)
    f = simplex.frame(backend, problem.Y, E)
    track = _follow(backend, f, state)
    A, normals = (
        track.A,
        curvature.normals(xp, state.probes - f.V.T @ track.response, track.face, w),
    )
    gradient, squares = simplex.misfit(backend, problem.Y, E, A, A * w)
    objective = w @ squares / 2 + problem.penalty(xp, B, E)
    gradient = gradient + problem.pull * E + problem.tilt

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
    tried = {
        "B": B,
        "A": A,
        "free": track.free,
        "gradient": gradient,
        "basis": f.basis,
        "normals": normals,
        "objective": objective,
    }
    # A step that failed shows where the model was too soft. But under a penalty the valleys are
    # curved, and a step that left one would make the way along it look stiff.
    telling = kept | (problem.pull == 0) if problem.cost is None else kept
    moves = xp.where(telling, xp.stack([state.moves[-1, ...], move]), state.moves)
    changes = xp.where(telling, xp.stack([state.changes[-1, ...], change]), state.changes)
    best = {name: xp.where(kept, new, getattr(state, name)) for name, new in tried.items()}
    damping = xp.where(first, state.damping, damping)
    return state._replace(**best, moves=moves, changes=changes, damping=damping)

"""The default solver."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, NamedTuple

from funmix_core._base._typing import Array, Namespace
from funmix_core.kernels import hull, metric, simplex
from funmix_core.kernels._arrays import TINY, full, inner
from funmix_core.solvers.problem import Problem

if TYPE_CHECKING:
    from funmix_backends import Backend

_LEAST_DAMPING = 1e-3
_SURPRISE = 1.5  # the true curvature over the metric's, above which the metric is distrusted
_CAUTION = 1.5  # a step presses pixels against faces that they do not touch yet


class State(NamedTuple):
    """The iterate of `Accelerated`."""

    B: Array  # (r, m), feasible
    ahead: Array  # (r, p): the extrapolated endmembers, where the next gradient is taken
    A: Array  # (r, n)
    free: Array  # (r, n) bool
    probes: Array  # (k, n), constant: directions along which each pixel's face is sounded
    move: Array  # (r, p): the last change of `ahead`
    gradient: Array  # (r, p): the gradient before that move
    stiffness: Array  # (): the curvature along that move, as the metric had it
    damping: Array  # (): 1 gives the alternating step, 0 the Gauss-Newton one
    streak: Array  # (): steps since the momentum was dropped
    objective: Array  # ()
    stationarity: Array  # ()


@dataclass(frozen=True, kw_only=True)
class Accelerated:
    """Projected gradient on the endmembers, with momentum and a Gauss-Newton metric.

    The abundances are minimised out, which leaves a function f(E). Each iteration

    1. makes one active-set pivot for every pixel, at the extrapolated endmembers X;
    2. reduces the pixels to the gradient of f and, for each endmember, a metric M;
    3. lowers ⟨∇f(X), E − X⟩ + ½‖E − X‖²_M over the feasible E = B D;
    4. extrapolates, unless the step opposed the momentum.

    M is damped towards the metric of alternating minimisation, which is always safe, whenever
    the gradient changes faster than M predicted. Stationarity is ‖E − X‖²_M over the objective.

    Parameters
    ----------
    slots : int
        Atoms that each endmember considers in an iteration. Doubled when they fill up.
    pivots : int
        Atoms that may enter and leave each endmember in an iteration.
    """

    slots: int = 32
    pivots: int = 4

    _State: ClassVar[type] = State
    _check_every: ClassVar[int] = 5
    _max_iter: ClassVar[int] = 5000
    _tol: ClassVar[dict[str, float]] = {"float32": 1e-9, "float64": 1e-10}

    def __post_init__(self) -> None:
        for name, least in (("slots", 4), ("pivots", 1)):
            value = getattr(self, name)
            if not isinstance(value, int) or value < least:
                raise ValueError(f"{name} must be an integer of at least {least}; got {value!r}")

    def _init(self, backend: Backend, problem: Problem, B: Array) -> State:
        xp = backend.xp
        E = problem.endmembers(B)
        f = simplex.frame(xp, problem.Y, E)
        A = full(xp, 0, E, (B.shape[0], problem.Y.shape[0]))
        A, free = backend.repeat(
            min(B.shape[0], 5), lambda pair: simplex.pivot(xp, f, *pair)[:2], (A, A == 0)
        )
        return self._state(xp, problem, B, E, A, free, damping=0.5, stationarity=1)

    def _resume(self, backend: Backend, problem: Problem, B: Array, A: Array) -> State:
        """Start close to a minimum, from its exact abundances, with the metric trusted."""
        xp, E = backend.xp, problem.endmembers(B)
        return self._state(xp, problem, B, E, A, A > 0, damping=_LEAST_DAMPING, stationarity=0)

    def _state(
        self,
        xp: Namespace,
        problem: Problem,
        B: Array,
        E: Array,
        A: Array,
        free: Array,
        *,
        damping: float,
        stationarity: float,
    ) -> State:
        probes = metric.probes(xp, max(B.shape[0] - 1, 1), A.shape[1], A)
        # No array stands in two fields: a compiler would specialise on that, and compile twice.
        scalars = (full(xp, value, E) for value in (0, damping, 0, 0, stationarity))
        state = State._make([B, E, A, free, probes, E * 0, E * 0, *scalars])
        return state._replace(objective=problem.energy + 0)

    def _step(self, backend: Backend, problem: Problem, state: State) -> State:
        xp, X = backend.xp, state.ahead
        zero, one = full(xp, 0, X), full(xp, 1, X)

        # 1. The abundances.
        f = simplex.frame(xp, problem.Y, X)
        target, multipliers, response = simplex.face_minimum(
            xp, f.K, simplex.descent(f, state.A), state.A, state.free, f.V @ state.probes
        )
        A, free, _, _ = simplex.advance(xp, state.A, state.free, target, multipliers)

        # 2. The gradient, and the metric for each endmember divided by its `mass`.
        weighted = A * problem.w
        GX, H = weighted @ A.T @ X, weighted @ problem.Y
        span, push = metric.plane(xp, f.V), f.unit * (weighted @ multipliers.T)
        gradient = metric.settle_gradient(GX - H, f.basis, span, push)
        gradient = gradient + problem.pull * X + problem.tilt

        surprise = inner(xp, gradient - state.gradient, state.move) / (state.stiffness + TINY)
        trusted = surprise < _SURPRISE
        damping = state.damping * xp.where(trusted, one * 0.6, 4 * surprise)
        damping = xp.minimum(xp.maximum(damping, one * _LEAST_DAMPING), one)

        usage = xp.sum(weighted, axis=1, keepdims=True)
        mass = usage + (problem.pull + 1e-9)
        trust = xp.maximum(1 - xp.maximum(damping, metric.uncertainty(xp, weighted, usage)), zero)
        stiff = metric.resistance(xp, weighted, state.free, state.probes - f.V.T @ response)
        W = _CAUTION * stiff - usage[:, :, None] * span.projector
        M = metric.Metric(f.basis, W * (trust / mass)[:, :, None])

        # 3. The weights.
        old = problem.endmembers(state.B)
        slope = gradient / mass + metric.apply(M, old - X)
        cost = None if problem.cost is None else problem.cost / mass
        work = {"slots": self.slots, "pivots": self.pivots}
        B = hull.descend(xp, state.B, problem.D, slope, cost, M, **work, repeat=backend.repeat)
        if problem.pinned is not None:
            B = xp.where(problem.pinned, state.B, B)
        E = problem.endmembers(B)

        # 4. The momentum.
        step, advance = E - X, E - old
        force = mass * metric.apply(M, step)
        streak = xp.where(trusted, state.streak + 1, one)
        streak = xp.where(inner(xp, force, advance) < 0, zero, streak)
        ahead = E + xp.maximum(streak - 1, zero) / (streak + 2) * advance
        move = ahead - X
        stiffness = inner(xp, mass * metric.apply(M, move), move)

        objective = problem.objective(xp, state.B, X, GX, H)
        stationarity = problem.relative(xp, inner(xp, force, step), objective)
        # One short step proves nothing, so the measure may fall only so fast.
        stationarity = xp.maximum(stationarity, state.stationarity / 8)
        scalars = stiffness, damping, streak, objective, stationarity
        return State(B, ahead, A, free, state.probes, move, gradient, *scalars)

    def _weights(self, backend: Backend, problem: Problem, state: State) -> Array:
        return state.B

    def _crowding(self, backend: Backend, state: State) -> Array:
        """Return the largest share of its slots that an endmember uses."""
        xp, B = backend.xp, state.B
        return xp.max(xp.sum(xp.astype(B > 0, B.dtype), axis=1)) / (self.slots - 1)

    def _enlarged(self) -> Accelerated:
        return replace(self, slots=2 * self.slots, pivots=2 * self.pivots)

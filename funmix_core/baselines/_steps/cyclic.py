"""The solver of SUnAA."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, NamedTuple

from funmix_core._base._typing import Array
from funmix_core.kernels import hull, simplex
from funmix_core.kernels._arrays import TINY, full
from funmix_core.solvers.problem import Problem

if TYPE_CHECKING:
    from funmix_backends import Backend

_PIVOTS = 3  # for each pixel in an iteration


class State(NamedTuple):
    """The iterate of `Cyclic`."""

    B: Array  # (r, m), feasible
    A: Array  # (r, n), feasible
    free: Array  # (r, n) bool
    objective: Array  # ()
    stationarity: Array  # ()


@dataclass(frozen=True, kw_only=True)
class Cyclic:
    """Block coordinate descent on FaSUn's objective.

    With G = A Aᵀ and H = A Y, an iteration takes each endmember j in turn to the point of the
    library's hull nearest to  E[j] + (H[j] − G[j] E) / G[j, j],  and then solves the abundances.

    Both are active-set solves, warm-started and with a fixed number of pivots so that no value is
    read. They are exact unless a support changes by more than that, and then the next iteration
    takes up the rest. Stationarity is Σ G[j, j] ‖change of E[j]‖² over the objective.
    """

    slots: int = 32

    _check_every: ClassVar[int] = 5
    _max_iter: ClassVar[int] = 2000
    _tol: ClassVar[dict[str, float]] = {"float32": 1e-9, "float64": 1e-9}

    def _init(self, backend: Backend, problem: Problem, B: Array) -> State:
        xp = backend.xp
        A = full(xp, 0, B, (B.shape[0], problem.Y.shape[0]))
        A, free = _solve(backend, problem, B, A, A == 0, 2 * B.shape[0])
        return State(B, A, free, problem.energy, full(xp, 1, B))

    def _step(self, backend: Backend, problem: Problem, state: State) -> State:
        xp, D, r = backend.xp, problem.D, state.B.shape[0]
        weighted = state.A * problem.w
        G, H = weighted @ state.A.T, (problem.Y.T @ weighted.T).T

        def move_first(arrays: tuple[Array, ...]) -> tuple[Array, ...]:
            """Update the first endmember and put it last, which needs no changing index."""
            B, G, H = arrays
            b, E = B[:1, :], B @ D
            target = E[:1, :] + (H[:1, :] - G[:1, :] @ E) / (G[0, 0] + TINY)

            def descend(b: Array) -> Array:
                gradient = b @ D - target
                return hull.approach(backend, b, D, gradient, None, self.slots, 2)

            b = backend.repeat(4, descend, b)
            B = xp.concat([B[1:, :], b]) if r > 1 else b
            return B, xp.roll(G, (-1, -1), axis=(0, 1)), xp.roll(H, -1, axis=0)

        B, _, _ = backend.repeat(r, move_first, (state.B, G, H))
        E, moved = B @ D, (B - state.B) @ D
        objective = problem.objective(xp, B, E, G @ E, H)
        change = xp.sum(xp.linalg.diagonal(G) * backend.dot_rows(moved, moved))
        A, free = _solve(backend, problem, B, state.A, state.free, _PIVOTS)
        return State(B, A, free, objective, problem.relative(xp, change, objective))

    def _weights(self, backend: Backend, problem: Problem, state: State) -> Array:
        return state.B

    def _crowding(self, backend: Backend, state: State) -> Array:
        xp, B = backend.xp, state.B
        return xp.max(xp.sum(xp.astype(B > 0, B.dtype), axis=1)) / (self.slots - 1)

    def _enlarged(self) -> Cyclic:
        return replace(self, slots=2 * self.slots)


def _solve(
    backend: Backend, problem: Problem, B: Array, A: Array, free: Array, pivots: int
) -> tuple[Array, Array]:
    frame = simplex.frame(backend, problem.Y, B @ problem.D)
    return backend.repeat(pivots, lambda pair: simplex.pivot(backend, frame, *pair)[:2], (A, free))

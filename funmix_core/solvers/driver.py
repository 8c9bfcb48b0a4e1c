"""The one loop that runs every iterative method, and the only place that reads their progress."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from funmix_core._base._typing import Array

if TYPE_CHECKING:
    from funmix_backends import Backend

# Rounding can hold the measure just above the tolerance for ever. A run that stays within this
# factor of it for this many checks in a row has converged too.
_NEAR, _LINGER = 100, 10
_FAR = 0.1  # above this stationarity, a solver that is short of room may soon need less


class Check(NamedTuple):
    """A solver's progress, as callbacks and `Unmixing.history` get it.

    Attributes
    ----------
    iteration : int
        Iterations so far.
    objective : float
        The solver's running estimate, which can lie a little above or below the true value.
    stationarity : float
        The measure that is compared with `tol`.
    """

    iteration: int
    objective: float
    stationarity: float


class Solver(Protocol):
    """Hashable settings with a pure step.

    A state is a NamedTuple of arrays, among them the 0-d `objective` and `stationarity`. A solver
    with a fixed amount of room may also have `_crowding` and `_enlarged`, as `Accelerated` does.
    """

    @property
    def _check_every(self) -> int: ...

    def _step(self, backend: Backend, problem: Any, state: Any) -> Any: ...


@dataclass
class Run:
    """The budget and the record of one call, which may drive several solves."""

    max_iter: int
    tol: float
    observer: Callable[[Check], object] | None = None
    history: list[Check] = field(default_factory=list)
    n_iter: int = 0
    interrupted: bool = False

    @property
    def over(self) -> bool:
        """Whether the iterations are used up, or the observer asked to stop."""
        return self.interrupted or self.n_iter >= self.max_iter


class Outcome(NamedTuple):
    """Where `drive` stopped."""

    solver: Any
    state: Any
    converged: bool
    objective: float
    stationarity: float

    def weights(self, backend: Backend, problem: Any) -> Array:
        """Return the feasible weights (r, m) that the state stands for."""
        return backend.run(final_weights, problem, self.state, solver=self.solver)


def begin(backend: Backend, problem: Any, *start: Array, solver: Any) -> Any:
    """Return a solver's first state."""
    return solver._init(backend, problem, *start)


def final_weights(backend: Backend, problem: Any, state: Any, *, solver: Any) -> Array:
    """Return the feasible weights (r, m) that a solver's state stands for."""
    return solver._weights(backend, problem, state)


def advance(
    backend: Backend, problem: Any, state: Any, *, count: int, solver: Solver
) -> tuple[Any, Array]:
    """Take `count` steps. Returns the state, and all that the driver reads in one vector."""
    xp, step = backend.xp, backend.compile_step(type(solver)._step)
    state = backend.repeat(count, lambda state: step(solver, backend, problem, state), state)
    report = [state.objective, state.stationarity]
    if hasattr(solver, "_crowding"):
        report.append(solver._crowding(backend, state))
    return state, xp.stack(report)


def solve(
    backend: Backend, solver: Solver, problem: Any, run: Run, unit: float, *start: Array
) -> Outcome:
    """Drive a solver from its first state."""
    state = backend.run(begin, problem, *start, solver=solver)
    return drive(backend, solver, problem, state, run, unit=unit)


def drive(
    backend: Backend,
    solver: Solver,
    problem: Any,
    state: Any,
    run: Run,
    *,
    unit: float = 1.0,
    offset: float = 0.0,
    tol: float | None = None,
    limit: int | None = None,
    incumbent: Check | None = None,
) -> Outcome:
    """Step until the state is stationary, the run is over, or `limit` steps are taken.

    The history records ``unit * state.objective + offset``, or the `incumbent` that this solve
    competes with for as long as that is better. `tol` replaces that of the run.
    """
    end = run.max_iter if limit is None else min(run.max_iter, run.n_iter + limit)
    tol = run.tol if tol is None else tol
    objective, stationarity, lingered = math.inf, math.inf, 0
    while run.n_iter < end and not run.interrupted:
        count = min(solver._check_every, end - run.n_iter)
        state, report = backend.run(advance, problem, state, count=count, solver=solver)
        objective, stationarity, *crowding = backend.to_numpy(report).tolist()
        if not (math.isfinite(objective) and math.isfinite(stationarity)):
            raise FloatingPointError(
                "the solver met a value that is not finite; remove fill values from the image "
                "and the library, bring them to the same scale, or pass dtype='float64'"
            )
        run.n_iter += count
        check = Check(run.n_iter, unit * objective + offset, stationarity)
        if incumbent and incumbent.objective < check.objective:
            check = incumbent._replace(iteration=run.n_iter)
        run.history.append(check)
        run.interrupted = bool(run.observer and run.observer(run.history[-1]))
        if max(crowding, default=0) >= 1 and stationarity < max(_FAR, tol):
            solver, lingered = solver._enlarged(), 0  # type: ignore[attr-defined]
            continue
        lingered = lingered + 1 if stationarity < _NEAR * run.tol else 0
        if stationarity < tol or lingered >= _LINGER:
            return Outcome(solver, state, True, objective, stationarity)
    return Outcome(solver, state, False, objective, stationarity)

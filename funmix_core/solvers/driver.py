"""The one loop that runs every iterative method, and the only place that reads their progress."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from funmix_core._base._typing import Array

if TYPE_CHECKING:
    from funmix_backends import Backend

# Rounding can hold the stationarity just above the tolerance for ever. A run has stalled, and
# counts as converged, if it stays near the tolerance and reaches no new low of the stationarity for
# some checks in a row. Both numbers were chosen by trial in float32.
_STALL_FACTOR = 100  # times the tolerance
_PATIENCE = 10  # checks

# The first steps use many atoms that soon leave again. So a full working set is enlarged only below
# this stationarity, which was chosen by trial.
_ENLARGE_BELOW = 0.1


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

    def __repr__(self) -> str:
        return (
            f"Check(iteration={self.iteration}, objective={self.objective:.7g}, "
            f"stationarity={self.stationarity:.2g})"
        )


class Solver(Protocol):
    """Hashable settings with a pure step.

    A state is a NamedTuple of arrays, among them the 0-d `objective` and `stationarity`. A solver
    with a working set of fixed size may also have `_occupancy` and `_enlarged`, as `Accelerated`
    does.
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
    stalled: bool = False  # it converged by a stall, and not by the tolerance

    def weights(self, backend: Backend, problem: Any) -> Array:
        """Return the feasible weights (r, m) that the state stands for."""
        return backend.run(final_weights, problem, self.state, solver=self.solver)


def first_state(backend: Backend, problem: Any, *start: Array, solver: Any) -> Any:
    """Return a solver's first state."""
    return solver._init(backend, problem, *start)


def final_weights(backend: Backend, problem: Any, state: Any, *, solver: Any) -> Array:
    """Return the feasible weights (r, m) that a solver's state stands for."""
    return solver._weights(backend, problem, state)


def take_steps(
    backend: Backend, problem: Any, state: Any, *, count: int, solver: Solver
) -> tuple[Any, Array]:
    """Take `count` steps. Returns the state, and all that the driver reads in one vector."""
    step = backend.compile_step(type(solver)._step)
    state = backend.repeat(count, lambda state: step(solver, backend, problem, state), state)
    report = [state.objective, state.stationarity]
    if hasattr(solver, "_occupancy"):
        report.append(solver._occupancy(backend, state))
    return state, backend.xp.stack(report)


def solve(
    backend: Backend, solver: Solver, problem: Any, run: Run, unit: float, *start: Array
) -> Outcome:
    """Drive a solver from its first state."""
    state = backend.run(first_state, problem, *start, solver=solver)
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

    The history records ``unit * state.objective + offset``. For a trial that competes with an
    `incumbent`, which is the best fit so far, it records that instead. `tol` replaces that of the
    run.
    """
    end = run.max_iter if limit is None else min(run.max_iter, run.n_iter + limit)
    tol = run.tol if tol is None else tol
    objective = stationarity = least_stationarity = math.inf
    stalled_checks = 0
    while run.n_iter < end and not run.interrupted:
        count = min(solver._check_every, end - run.n_iter)
        state, report = backend.run(take_steps, problem, state, count=count, solver=solver)
        objective, stationarity, *occupancy = backend.to_numpy(report).tolist()
        if not (math.isfinite(objective) and math.isfinite(stationarity)):
            raise FloatingPointError(
                "the solver met a value that is not finite; remove fill values from the image "
                "and the library, bring them to the same scale, or pass dtype='float64'"
            )
        run.n_iter += count
        check = Check(run.n_iter, unit * objective + offset, stationarity)
        if incumbent:
            check = incumbent._replace(iteration=run.n_iter)
        run.history.append(check)
        run.interrupted = bool(run.observer and run.observer(run.history[-1]))
        if max(occupancy, default=0) >= 1 and stationarity < max(_ENLARGE_BELOW, tol):
            solver = solver._enlarged()  # type: ignore[attr-defined]
            stalled_checks = 0
            continue
        is_stalling = least_stationarity <= stationarity < _STALL_FACTOR * run.tol
        stalled_checks = stalled_checks + 1 if is_stalling else 0
        least_stationarity = min(least_stationarity, stationarity)
        if stationarity < tol or stalled_checks >= _PATIENCE:
            return Outcome(
                solver, state, True, objective, stationarity, stalled=stationarity >= tol
            )
    return Outcome(solver, state, False, objective, stationarity)

"""Ways out of the local minima in which an endmember is wasted."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from funmix_core._base._typing import Array
from funmix_core.kernels import simplex, start
from funmix_core.kernels._arrays import TINY, epsilon, eye, one_hot
from funmix_core.solvers.abundances import solve_abundances
from funmix_core.solvers.accelerated import Accelerated, State
from funmix_core.solvers.driver import Check, Outcome, Run, begin, drive
from funmix_core.solvers.problem import Problem

if TYPE_CHECKING:
    from funmix_backends import Backend

_IDLE = 0.25  # an endmember with less than this share of the average use may be wasted
_GAIN = 1e-4  # by which a replacement must beat the fit; float32 can tell that from rounding
_HOPE = 0.005  # a replacement this close after a short trial gets a longer one
_WORST = 256


def least_use(backend: Backend, problem: Problem, state: State) -> tuple[Array, Array]:
    """Return each endmember's use (r,), 1 on average and 0 for a duplicate, and the least."""
    xp, r = backend.xp, state.B.shape[0]
    E = problem.endmembers(state.B)
    differences = E[:, None, :] - E
    distances = xp.sum(differences * differences, axis=2) + eye(xp, r, E)
    distinct = xp.min(distances, axis=1) > 100 * epsilon(xp, E) + 1e-8
    use = r * (state.A @ problem.w) * xp.astype(distinct, E.dtype)
    return use, xp.min(use)


def helpful_atom(backend: Backend, problem: Problem, B: Array, A: Array) -> Array:
    """Return one-hot weights (1, m) of the atom that the worst-fitted pixels need most."""
    xp = backend.xp
    R, squares = simplex.residuals(xp, problem.Y, problem.endmembers(B), A)
    squares = squares * xp.astype(problem.w > 0, R.dtype)
    worst = xp.argsort(-squares, stable=True)[: min(_WORST, R.shape[0])]
    R, Y, w = (xp.take(x, worst, axis=0) for x in (R, problem.Y, problem.w))
    return start.best_new_atom(xp, problem.D - problem.offset, Y + R, R, w)


def replacements(backend: Backend, problem: Problem, state: State, use: Array) -> list[Array]:
    """Return three sets of weights (r, m), each with the least used endmember replaced.

    An endmember that stands for two similar materials tends to be the most blended or the most
    used, so the first two give its second atom a vertex. The third serves the worst-fitted pixels.
    """
    xp, B = backend.xp, state.B
    r, m = B.shape
    idle = one_hot(xp, xp.argmin(use), r, B)[:, None]
    purity = xp.max(B, axis=1) / (xp.sum(B, axis=1) + TINY) + 2 * idle[:, 0]
    blends = xp.take(B, xp.stack([xp.argmin(purity), xp.argmax(use)]), axis=0)
    lesser = blends - 2 * one_hot(xp, xp.argmax(blends, axis=1), m, B)
    seconds = one_hot(xp, xp.argmax(lesser, axis=1), m, B)
    rows = seconds[:1, :], seconds[1:, :], helpful_atom(backend, problem, B, state.A)
    return [B * (1 - idle) + idle * row for row in rows]


def grown(backend: Backend, problem: Problem, B: Array) -> Array:
    """Return the weights B (r, m) with one more row, which serves the worst-fitted pixels."""
    A, _ = solve_abundances(backend, problem.Y, problem.endmembers(B))
    return backend.xp.concat([B, helpful_atom(backend, problem, B, A)])


def minimise(
    backend: Backend, solver: Accelerated, problem: Problem, B: Array, run: Run, unit: float
) -> Outcome:
    """Solve from the weights B (r, m); then, while an endmember is idle, try to replace it."""

    def start(solver: Accelerated, B: Array) -> Outcome:
        return Outcome(solver, backend.run(begin, problem, B, solver=solver), False, math.inf)

    def resume(last: Outcome, limit: int | None = None, incumbent: Check | None = None) -> Outcome:
        if last.converged or run.over:
            return last
        return drive(
            backend,
            last.solver,
            problem,
            last.state,
            run,
            unit=unit,
            limit=limit,
            incumbent=incumbent,
        )

    best = resume(start(solver, B))
    last_start = max(run.n_iter + 40, 250)  # a longer search has met many shallow minima
    for _ in range(B.shape[0] - 1 if problem.pinned is None else 0):
        if run.over or run.n_iter > last_start:
            break
        use, least = backend.run(least_use, problem, best.state)
        if float(backend.to_numpy(least)) >= _IDLE:
            break
        incumbent, size = run.history[-1], max(abs(best.objective), 1e-7)
        goal = best.objective - _GAIN * size
        for B in backend.run(replacements, problem, best.state, use):
            trial = resume(start(best.solver, B), 10, incumbent)
            if goal <= trial.objective < goal + _HOPE * size:
                trial = resume(trial, 50, incumbent)
            if trial.objective < goal:
                best = resume(trial)
                break
        else:
            break
    return best

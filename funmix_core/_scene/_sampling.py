"""The default solver on a scene of any size: iterate on a sample, correct with full passes.

The sample's objective differs from the scene's by a function that is nearly linear near the
minimum. One pass measures its slope, the sample's problem is tilted by that slope and solved
again, and so on until the scene's own gradient is stationary. The minimum found is the scene's.
"""

from __future__ import annotations

import math

import numpy as np

from funmix_backends import Backend, move
from funmix_core._base._typing import Array
from funmix_core._scene._fit import Fit
from funmix_core._scene._picks import Picks
from funmix_core._scene._task import Solution, Task
from funmix_core.kernels import simplex
from funmix_core.kernels._arrays import inner
from funmix_core.solvers.abundances import solve_abundances
from funmix_core.solvers.accelerated import Accelerated, State
from funmix_core.solvers.driver import Run, drive
from funmix_core.solvers.problem import Problem
from funmix_core.solvers.search import Search

_SETTLED = 100  # times `tol`: the stationarity on the whole scene at which the passes end
_ROUGH = 1e-4  # by how much a solve on the sample need fall; the next pass would undo more


def solve(task: Task, solver: Accelerated, r: int, B: Array | None, run: Run) -> Solution:
    """Minimise the task's objective, from the weights B (at most r, m) if they are given."""
    scene, backend = task.scene, task.scene.backend

    def pose(worst: Picks | None) -> tuple[Problem, float]:
        problem, unit = task.pose_sample(worst)
        # With these in their later shapes, one compiled step serves all the solves.
        tilt, level = (move(np.zeros(s), backend, scene.dtype) for s in ((r, scene.n_bands), ()))
        return problem._replace(tilt=tilt, level=level), unit

    problem, unit = pose(None)
    outcome = Search(backend, problem, run, unit).minimise(solver, r, B, _ROUGH * task.is_sampled)
    best = task.evaluate(outcome.weights(backend, problem), outcome.converged)
    if not task.is_sampled:
        return best
    passes = scene.max_passes - 1
    if _has_outliers(best.fit, scene.n_bands) and not run.over:
        # The sample may have missed a rare material, which no small correction would find.
        problem, unit = pose(best.fit.worst)
        search = Search(backend, problem, run, unit)
        if task.pinned is None and (rival := search.rival(outcome.solver, best.B)):
            again, passes = task.evaluate(rival.weights(backend, problem), False), passes - 1
            best = again if again.objective < best.objective else best
    return _refine(task, outcome.solver, problem, unit, best, passes, run)


def _has_outliers(fit: Fit, bands: int) -> bool:
    """Tell whether the worst pixel fits far worse than noise would explain."""
    return bool(-fit.worst.scores[0] > (2 + 50 / bands) * fit.squares / fit.pixels)


def _refine(
    task: Task,
    solver: Accelerated,
    problem: Problem,
    unit: float,
    best: Solution,
    passes: int,
    run: Run,
) -> Solution:
    backend, dtype = task.scene.backend, task.scene.dtype
    caution = 0.0  # a pull towards the best point so far, for when the sample misleads
    while not run.over:
        gradient = move(best.fit.gradient / math.sqrt(unit * task.count), backend, dtype)
        tilted, state, value = backend.run(_tilt, problem, best.B, gradient, caution, solver=solver)
        offset = best.objective - unit * float(backend.to_numpy(value))
        first = drive(backend, solver, tilted, state, run, unit=unit, offset=offset, limit=1)
        if first.stationarity < _SETTLED * run.tol:
            return best._replace(converged=not best.fit.unsolved)
        if not passes or run.over:
            break
        outcome = drive(
            backend,
            first.solver,
            tilted,
            first.state,
            run,
            unit=unit,
            offset=offset,
            limit=100,
            tol=max(run.tol, _ROUGH * first.stationarity),
        )
        solver, passes = outcome.solver, passes - 1
        trial = task.evaluate(outcome.weights(backend, tilted), False)
        gain = 1 - trial.objective / best.objective if best.objective else 0.0
        if _is_negligible(gain, run.tol, dtype) and outcome.converged:
            better = trial if gain > -_rounding(dtype) else best
            return better._replace(converged=not better.fit.unsolved)
        if gain > 0:
            best, caution = trial, caution / 4
        else:
            caution = max(10 * caution, 1e-4)
    return best._replace(converged=False)


def _rounding(dtype: str) -> float:
    return 4 * float(np.finfo(dtype).eps)


def _is_negligible(gain: float, tol: float, dtype: str) -> bool:
    """Tell whether a pass gained so little that the next, a small part of it, is not needed."""
    return abs(gain) < max(_rounding(dtype), 1e4 * tol)


def _tilt(
    backend: Backend,
    problem: Problem,
    B: Array,
    gradient: Array,
    caution: float,
    *,
    solver: Accelerated,
) -> tuple[Problem, State, Array]:
    """Give the sample's problem the scene's gradient at B. Returns it, a start, and its value."""
    xp, E = backend.xp, problem.endmembers(B)
    A, _ = solve_abundances(backend, problem.Y, E, compact=False)
    R, squares = simplex.residuals(backend, problem.Y, E, A)
    value = problem.w @ squares / 2 + problem.penalty(xp, B, E)
    tilt = gradient - (A * problem.w) @ R - caution * E
    level = -inner(xp, tilt + caution / 2 * E, E)  # the value at B stays
    problem = problem._replace(tilt=tilt, pull=problem.pull + caution, level=level)
    return problem, solver._init(backend, problem, B, A=A), value

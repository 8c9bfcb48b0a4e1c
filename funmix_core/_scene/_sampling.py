"""The default solver on a scene of any size: iterate on a sample, correct with full passes.

The sample's objective differs from the scene's by a function that is nearly linear near the
minimum. One pass measures its slope, the sample's problem is tilted by that slope and solved
again, and so on until the scene's own gradient is stationary. The minimum found is the scene's.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from funmix_backends import Backend, move
from funmix_core._base._typing import Array
from funmix_core._scene._scene import WORST, Fit, Scene
from funmix_core.kernels import simplex
from funmix_core.solvers import restarts
from funmix_core.solvers.abundances import solve_abundances
from funmix_core.solvers.accelerated import Accelerated, State
from funmix_core.solvers.driver import Outcome, Run, drive
from funmix_core.solvers.problem import Problem, initial_weights, pose

SAMPLE = 8192
WHOLE = 2 * SAMPLE
"""Scenes of up to this many pixels are not sampled."""

_SETTLED = 100  # times `tol`: the stationarity on the whole scene at which the passes end


class Solution(NamedTuple):
    """Feasible weights in the canonical order, and how they fit the whole scene."""

    B: Array  # (r, m)
    E: Array  # (r, p)
    fit: Fit
    objective: float
    converged: bool


@dataclass(frozen=True)
class Task:
    """One objective on one scene."""

    scene: Scene
    D: Array
    count: int
    sparsity: float | None = None
    shrinkage: float = 0.0
    mean: np.ndarray | None = None  # of the scene; needed for shrinkage alone
    pinned: np.ndarray | None = None  # (r,) bool: endmembers that stay; then all keep their order

    def pose(self, ranks: np.ndarray, counts: np.ndarray) -> tuple[Problem, float]:
        """Return the problem on some pixels, and the user's units for one of its objective's."""
        backend, dtype = self.scene.backend, self.scene.dtype
        mean = None if self.mean is None else move(self.mean, backend, dtype)
        pixels, counts = self.scene.gather(ranks), move(counts, backend, dtype)
        problem = backend.run(pose, pixels, counts, self.D, self.sparsity, self.shrinkage, mean)
        if self.pinned is not None:
            problem = problem._replace(pinned=move(self.pinned[:, None], backend, "bool"))
        return problem, self.count * float(backend.to_numpy(problem.scale)) ** 2

    def pose_whole(self) -> tuple[Problem, float]:
        """Return `pose` of all usable pixels."""
        return self.pose(np.arange(self.count), np.ones(self.count))

    def pose_sample(self, worst: np.ndarray | None = None) -> tuple[Problem, float]:
        """Return `pose` of a sample, which includes the pixels ranked `worst` if given."""
        if self.count <= WHOLE:
            return self.pose_whole()
        worst = np.empty(0, int) if worst is None else np.sort(worst)
        others, size = self.count - len(worst), SAMPLE - len(worst)
        ranks = spread(others, size)
        ranks += np.searchsorted(worst - np.arange(len(worst)), ranks, side="right")
        ranks = np.concatenate([ranks, worst])
        counts = np.concatenate([np.full(size, others / size), np.ones(len(worst))])
        order = np.argsort(ranks)
        return self.pose(ranks[order], counts[order])

    def evaluate(self, B: Array, converged: bool) -> Solution:
        """Make a pass over the scene with the weights B (r, m)."""
        backend = self.scene.backend
        B, E = backend.run(_endmembers, B, self.D, ordered=self.pinned is not None)
        fit = self.scene.fit(E)
        objective = fit.squares / 2
        if self.sparsity:
            objective += self.sparsity * float(backend.to_numpy(B).sum(dtype=float))
        if self.shrinkage:
            distances = backend.to_numpy(E) - self.mean
            objective += self.count * self.shrinkage / 2 * float(np.sum(distances**2))
        return Solution(B, E, fit, objective, converged and not fit.unsolved)


def spread(count: int, size: int) -> np.ndarray:
    """Return one rank from each of `size` equal parts of ``range(count)``, in no regular grid."""
    edges = np.arange(size + 1) * count // size
    jitter = np.arange(size) * ((math.sqrt(5) - 1) / 2) % 1
    return edges[:-1] + (jitter * np.diff(edges)).astype(int)


def solve(task: Task, solver: Accelerated, r: int, B: Array | None, run: Run) -> Solution:
    """Minimise the task's objective, from the weights B (at most r, m) if they are given."""
    backend = task.scene.backend

    def minimise(B: Array | None) -> Outcome:
        B = backend.run(initial_weights, problem, r=r) if B is None else B
        while B.shape[0] < r:
            B = backend.run(restarts.grown, problem, B)
        return restarts.minimise(backend, solver, problem, B, run, unit)

    def pose(worst: np.ndarray | None) -> tuple[Problem, float]:
        problem, unit = task.pose_sample(worst)
        # With the tilt in its later shape, one compiled step serves all the solves.
        level = move(np.zeros((r, task.scene.n_bands)), backend, task.scene.dtype)
        return problem._replace(tilt=level), unit

    problem, unit = pose(None)
    outcome = minimise(B)
    best = task.evaluate(outcome.state.B, outcome.converged)
    if task.count <= WHOLE:
        return best
    passes = task.scene.max_passes - 1
    if _has_outliers(best.fit, task.scene.n_bands) and not run.over:
        # The sample may have missed a rare material, which no small correction would find.
        problem, unit = pose(best.fit.worst_ranks)
        outcome = minimise(best.B)
        if task.pinned is None and not run.over:
            fresh = minimise(None)
            outcome = fresh if fresh.objective < outcome.objective * (1 - 1e-4) else outcome
        again = task.evaluate(outcome.state.B, outcome.converged)
        best, passes = again if again.objective < best.objective else best, passes - 1
    return _refine(task, outcome.solver, problem, unit, best, passes, run)


def _has_outliers(fit: Fit, bands: int) -> bool:
    """Tell whether the worst pixel fits far worse than noise would explain."""
    assert len(fit.worst) == WORST
    return bool(fit.worst.max() > (2 + 50 / bands) * fit.squares / fit.pixels)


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
        tilted, state, level = backend.run(_tilt, problem, best.B, gradient, caution, solver=solver)
        offset = best.objective - unit * float(backend.to_numpy(level))
        first = drive(backend, solver, tilted, state, run, unit=unit, offset=offset, limit=1)
        if run.history[-1].stationarity < _SETTLED * run.tol:
            return best._replace(converged=not best.fit.unsolved)
        if not passes or run.over:
            break
        outcome = drive(
            backend, first.solver, tilted, first.state, run, unit=unit, offset=offset, limit=100
        )
        solver, passes = outcome.solver, passes - 1
        trial = task.evaluate(outcome.state.B, False)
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
    R, _ = simplex.residuals(xp, problem.Y, E, A)
    weighted = A * problem.w
    tilt = gradient - weighted @ R - caution * E
    energy = problem.energy - xp.sum((tilt + caution / 2 * E) * E)  # the value at B stays
    problem = problem._replace(tilt=tilt, pull=problem.pull + caution, energy=energy)
    state = solver._resume(backend, problem, B, A)
    return problem, state, problem.objective(xp, B, E, weighted @ A.T @ E, weighted @ problem.Y)


def _endmembers(backend: Backend, B: Array, D: Array, *, ordered: bool) -> tuple[Array, Array]:
    xp, E = backend.xp, B @ D
    if ordered:
        return B, E
    # Brightness, with a slight slope to part spectra that are mirror images of each other.
    ramp = xp.cumulative_sum(xp.ones_like(D[0, :])) / (1000 * D.shape[1])
    order = xp.argsort(-(E @ (1 + ramp)), stable=True)
    return xp.take(B, order, axis=0), xp.take(E, order, axis=0)

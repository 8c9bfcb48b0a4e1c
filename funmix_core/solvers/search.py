"""The default solver's course: a start, a rough solve on few pixels, and swaps among the minima."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from funmix_core._base._typing import Array
from funmix_core.solvers import swaps
from funmix_core.solvers.accelerated import FIRST_DAMPING, Accelerated
from funmix_core.solvers.driver import Check, Outcome, Run, begin, drive
from funmix_core.solvers.problem import Problem, nearest_weights, outline
from funmix_core.solvers.swaps import Newcomer

if TYPE_CHECKING:
    from funmix_backends import Backend

_COARSE = 1000  # pixels of the rough solve; rows of a power of two would collide in the cache
_ROUGH = 1e-4  # the stationarity at which it ends
_MANY = 6  # past so many endmembers, the first steps are taken under a pull
_PULL = 2  # its strength, over the one that `outline` finds
_FIRM = 1e-5  # the stationarity at which minima are compared
_IDLE = 0.25  # an endmember with less than this share of the average use may be wasted
_WORTH = 2  # so may one that is worth less than this many times a band's noise, or a likely gain
_GAIN = 1e-4  # by which a swap must beat the fit; float32 can tell that from rounding
_LAP, _LAPS = 3, 4  # a swap goes on, some iterations at a time, if a few such laps would do
_BUDGET = 60  # iterations after which no more swaps are tried


@dataclass(frozen=True)
class Search:
    """Solves of one problem that share a run. Its objective counts `unit` times in the user's."""

    backend: Backend
    problem: Problem
    run: Run
    unit: float

    def minimise(self, solver: Accelerated, r: int, B: Array | None, tol: float = 0) -> Outcome:
        """Find a good minimum, from the weights B (at most r, m) if they are given."""
        first = self._fresh(solver, r) if B is None else self._given(solver, r, B)
        return self._resume(self._explore(self._resume(first, _FIRM)), tol)

    def descend(self, solver: Accelerated, B: Array, tol: float) -> Outcome:
        """Go to the minimum next to B (r, m), as far as the stationarity `tol`."""
        return self._resume(self._start(solver, B), tol)

    def rival(self, solver: Accelerated, B: Array) -> Outcome | None:
        """Return a minimum that is clearly lower than the one next to B (r, m), if one is found."""
        known = self.descend(solver, B, _FIRM)
        if self.run.over:
            return None
        fresh = self._resume(self._fresh(solver, B.shape[0]), _FIRM, _BUDGET)
        best = self._explore(_lower(known, fresh))
        return best if best.objective < _goal(known) else None

    def _given(self, solver: Accelerated, r: int, B: Array) -> Outcome:
        backend, problem = self.backend, self.problem
        while B.shape[0] < r:
            B = backend.run(swaps.grown, problem, B)
        if (backend.to_numpy(B) > 0).sum() > 4 * solver._room(r):  # too many for the model
            B = backend.run(nearest_weights, problem, problem.endmembers(B), rounds=20)
        return self._start(solver, B)

    def _fresh(self, solver: Accelerated, r: int) -> Outcome:
        """Start from the data's corners, by way of an easier problem."""
        n = self.problem.Y.shape[0]
        size = n if n <= 2 * _COARSE or self.backend.prefers_few_calls else _COARSE
        B, few, pull = self.backend.run(outline, self.problem, r=r, size=size)
        if r > _MANY:  # the pull keeps endmembers off stray pixels until all have found a place
            few = few._replace(pull=few.pull + _PULL * pull)
        elif size == n:
            return self._start(solver, B)
        easier = replace(self, problem=few)
        state = easier._resume(easier._start(solver, B), _ROUGH, 40 if r <= _MANY else 25).state
        return self._start(solver, state.trial, state.damping)

    def _record(self, best: Outcome) -> Check:
        return Check(self.run.n_iter, self.unit * best.objective, best.stationarity)

    def _start(self, solver: Accelerated, B: Array, damping: Array | None = None) -> Outcome:
        damping = self.problem.scale * 0 + FIRST_DAMPING if damping is None else damping
        state = self.backend.run(begin, self.problem, B, damping, solver=solver)
        return Outcome(solver, state, False, math.inf, math.inf)

    def _resume(
        self, last: Outcome, tol: float, limit: int | None = None, incumbent: Check | None = None
    ) -> Outcome:
        tol = max(tol, self.run.tol)
        if last.stationarity < tol or self.run.over:
            return last._replace(converged=last.stationarity < tol)
        options = {"unit": self.unit, "tol": tol, "limit": limit, "incumbent": incumbent}
        return drive(self.backend, last.solver, self.problem, last.state, self.run, **options)  # type: ignore[arg-type]

    def _explore(self, best: Outcome) -> Outcome:
        """Swap endmembers for as long as that helps."""
        end = self.run.n_iter + _BUDGET
        while self.problem.pinned is None and (better := self._swap(best, end)):
            best = self._resume(better, _FIRM)
        return best

    def _swap(self, best: Outcome, end: int) -> Outcome | None:
        """Return the first swap that beats the best fit, among those that look promising."""
        backend, problem, B, A = self.backend, self.problem, best.state.B, best.state.A
        if self.run.over or B.shape[0] == 1:
            return None
        plan = _plan(*backend.to_numpy(backend.run(swaps.appraise, problem, B, A)).tolist())
        if not plan:
            return None
        others, incumbent = backend.run(swaps.newcomers, problem, B, A), self._record(best)
        for leaving, coming in plan:
            if self.run.over or self.run.n_iter > end:
                break
            swapped = backend.run(swaps.swapped, B, others, leaving, int(coming))
            trial = self._pursue(self._start(best.solver, swapped), _goal(best), incumbent)
            if trial.objective < _goal(best):
                return trial
        return None

    def _pursue(self, trial: Outcome, goal: float, incumbent: Check) -> Outcome:
        """Go on with a trial until it reaches the goal, or at its pace would take too long."""
        trial = self._resume(trial, _FIRM, _LAP, incumbent)
        pace = trial.stationarity * abs(trial.objective) * _LAP
        while 0 <= trial.objective - goal < _LAPS * pace:
            before, trial = trial, self._resume(trial, _FIRM, _LAP, incumbent)
            pace = before.objective - trial.objective
        return trial


def _plan(
    use: list[float], worth: list[float], hope: list[float], noise: list[float]
) -> list[tuple[int, Newcomer]]:
    """Return the swaps that an appraisal calls for, the most promising first."""
    cheapest, runner_up, *_ = sorted(range(len(use)), key=worth.__getitem__)

    def hopeful(j: int) -> list[tuple[int, Newcomer]]:
        leads = Newcomer.HELPFUL_ATOM, Newcomer.LEAD_PIXEL
        return [(j, new) for new in leads if worth[j] < _WORTH * hope[j]]

    is_idle, wasted = min(use) < _IDLE, []
    if is_idle or worth[cheapest] < _WORTH * noise[cheapest]:
        parts = Newcomer.PART_OF_MOST_BLENDED, Newcomer.PART_OF_MOST_USED, Newcomer.HELPFUL_ATOM
        wasted = [(use.index(min(use)) if is_idle else cheapest, new) for new in parts]
    return list(dict.fromkeys([*hopeful(cheapest), *wasted, *hopeful(runner_up)]))


def _lower(first: Outcome, second: Outcome) -> Outcome:
    return second if second.objective < _goal(first) else first


def _goal(best: Outcome) -> float:
    return best.objective - _GAIN * max(abs(best.objective), 1e-7)

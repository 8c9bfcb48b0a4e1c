"""The default solver's search among local minima.

The objective is not convex, and with many endmembers a real scene has many local minima. The search
is a deterministic heuristic: a start that avoids the worst of them, and then a local search that
swaps one endmember at a time, as swap-based clustering does with centroids [2]_. A descent is a run
of `funmix_core.solvers.accelerated`, and every iteration of every descent counts in `n_iter`.

1. **Start.** Compute the pixels' scores on their first r − 1 principal axes, without whitening.
   Append to each pixel's scores one more coordinate, equal to the largest norm of any pixel's
   scores. Pick r pixels by the successive projection algorithm [1]_: take the one of largest norm,
   project all on its orthogonal complement, and repeat. Map their scores back to the bands, and
   project each on the convex hull of the library. The projection starts at the nearest atom and
   makes 9 active-set pivots, so it is approximate. That gives the first weights. Further starts,
   for `n_init`, scale the pixels by pseudo-random factors before they are picked.
2. **Coarse descent**, on an importance sample of 1,000 pixels, to a stationarity of 1e-3. With at
   most 2,000 pixels, this step is skipped. `initial.initialise` defines the sample.
3. **Descent** on the problem itself, from the last trial and damping of step 2, to a stationarity
   of 1e-4. That is enough to compare minima. Its result is the incumbent.
4. **Plan the swaps.** `swaps.score` gives each endmember's removal cost, and the insertion gain
   that a new endmember could bring. The four endmembers that cost least may leave, if their cost is
   below twice that gain. `_SWAPS` pairs them with the candidates of `swaps.replacements`. On a
   scene that r endmembers fit down to its noise, and that needs them all, no swap is planned.
5. **Try them in turn.** Replace the endmember by the candidate, and descend. After each iteration,
   the trial is dropped unless 8 times its predicted reduction would take it below the incumbent.
   This is done first on a new sample of 1,000 pixels, against the incumbent's objective on that
   sample. A trial that wins there goes on, under the same rule, on the problem itself. The first
   one that is lower there by a relative 5e-4 descends to 1e-4 and becomes the incumbent, and the
   search goes back to step 4. It ends when no planned swap helps, or after 20 trials in all.
6. **Final descent** of the incumbent, to the tolerance.

Every backend takes these same steps. Rounding differs among them, though, and with many endmembers
it can grow until two runs end in different minima.

References
----------
.. [1] N. Gillis and S. A. Vavasis, "Fast and robust recursive algorithms for separable nonnegative
   matrix factorization", IEEE Transactions on Pattern Analysis and Machine Intelligence 36(4),
   698-714, 2014.
.. [2] P. Fränti, "Efficiency of random swap clustering", Journal of Big Data 5:13, 2018.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from funmix_core._base._typing import Array
from funmix_core.solvers import swaps
from funmix_core.solvers.accelerated import INITIAL_DAMPING, Accelerated
from funmix_core.solvers.coarse import is_worth_coarsening
from funmix_core.solvers.driver import Check, Outcome, Run, drive, first_state
from funmix_core.solvers.initial import initialise
from funmix_core.solvers.problem import Problem, nearest_weights
from funmix_core.solvers.swaps import Replacement

if TYPE_CHECKING:
    from funmix_backends import Backend

# The constants of this module have no derivation unless one is given. They were chosen by trial,
# for low minima in few iterations on the scenes of docs/performance.md and on further simulated
# ones.

_COARSE_TOL = 1e-3  # the stationarity at which the coarse descent ends; its sample errs by more
_COARSE_ITERATIONS = 40  # the most that it takes
_RESTART_ITERATIONS = 60  # the most that the first descent of a restart takes

_COMPARISON_TOL = 1e-4  # the stationarity at which minima are compared
_LEAST_IMPROVEMENT = 5e-4  # relative; a descent that ends at that stationarity can err by less
_SMALLEST_OBJECTIVE = 1e-7  # to which that is relative, on a scene that is fitted exactly
_COST_OVER_GAIN = 2  # a swap is tried if the removal cost is below this many times the gain
_MOST_TRIALS = 20  # in one search

# A trial goes on while it is within this many predicted reductions of its target. On real scenes,
# 5 drops some trials that descend slowly to a lower minimum. From 7 to 10 the minima are alike, and
# the time grows.
_REDUCTIONS_TO_TARGET = 8

# The swaps in the order in which they are tried: the rank of the endmember that leaves, from the
# lowest removal cost, and what replaces it. The best atom wins most often. A trial that fails with
# one endmember mostly fails with the next too, so successive swaps differ in both.
_SWAPS = (
    (0, Replacement.BEST_ATOM),
    (1, Replacement.COMMON_RESIDUAL),
    (2, Replacement.BEST_ATOM),
    (0, Replacement.SPLIT_MOST_MIXED),
    (1, Replacement.BEST_ATOM),
    (0, Replacement.COMMON_RESIDUAL),
    (0, Replacement.SPLIT_MOST_USED),
    (3, Replacement.BEST_ATOM),
)

# Given weights with more positive entries than this many working sets hold are first made sparse.
_DENSE_WEIGHTS = 4
_SPARSIFYING_ROUNDS = 20


@dataclass(frozen=True)
class Search:
    """Descents on one problem that share a run.

    The problem's objective times `unit` is the one in the user's units. `start` is the number of
    the starting point.
    """

    backend: Backend
    problem: Problem
    run: Run
    unit: float
    start: int = 0

    def minimise(self, solver: Accelerated, r: int, B: Array | None, tol: float = 0) -> Outcome:
        """Find a good minimum. Weights B (at most r, m), if given, replace steps 1 and 2."""
        first = self._own_start(solver, r) if B is None else self._given_start(solver, r, B)
        return self._resume(self._local_search(self._resume(first, _COMPARISON_TOL)), tol)

    def descend(self, solver: Accelerated, B: Array, tol: float) -> Outcome:
        """Go to the minimum next to B (r, m), as far as the stationarity `tol`."""
        return self._resume(self._start_at(solver, B), tol)

    def restart(self, solver: Accelerated, B: Array) -> Outcome | None:
        """Search anew. Return a minimum only if it is clearly below the one next to B (r, m)."""
        known = self.descend(solver, B, _COMPARISON_TOL)
        if self.run.over:
            return None
        new = self._resume(
            self._own_start(solver, B.shape[0]), _COMPARISON_TOL, _RESTART_ITERATIONS
        )
        best = self._local_search(new if new.objective < _target(known) else known)
        return best if best.objective < _target(known) else None

    def _given_start(self, solver: Accelerated, r: int, B: Array) -> Outcome:
        """Start from the weights B, with rows added until there are r."""
        backend = self.backend
        problem = self.problem
        while B.shape[0] < r:
            B = backend.run(swaps.with_new_endmember, problem, B)
        if (backend.to_numpy(B) > 0).sum() > _DENSE_WEIGHTS * solver._working_set_size(r):
            E = problem.endmembers(B)
            B = backend.run(nearest_weights, problem, E, rounds=_SPARSIFYING_ROUNDS)
        return self._start_at(solver, B)

    def _own_start(self, solver: Accelerated, r: int) -> Outcome:
        """Take steps 1 and 2."""
        B, problem = self.backend.run(initialise, self.problem, self.start, r=r)
        if problem is None:
            return self._start_at(solver, B)
        coarse = replace(self, problem=problem)
        state = coarse._resume(coarse._start_at(solver, B), _COARSE_TOL, _COARSE_ITERATIONS).state
        return self._start_at(solver, state.trial, state.damping)

    def _start_at(self, solver: Accelerated, B: Array, damping: Array | None = None) -> Outcome:
        """Return a descent from B that has taken no iteration yet."""
        if damping is None:
            damping = self.problem.scale * 0 + INITIAL_DAMPING
        state = self.backend.run(first_state, self.problem, B, damping, solver=solver)
        return Outcome(solver, state, False, math.inf, math.inf)

    def _resume(
        self, last: Outcome, tol: float, limit: int | None = None, incumbent: Check | None = None
    ) -> Outcome:
        """Go on with a descent to the stationarity `tol`, for at most `limit` iterations."""
        tol = max(tol, self.run.tol)
        if last.stationarity < tol or self.run.over:
            return last._replace(converged=last.stationarity < tol)
        return drive(
            self.backend,
            last.solver,
            self.problem,
            last.state,
            self.run,
            unit=self.unit,
            tol=tol,
            limit=limit,
            incumbent=incumbent,
        )

    def _local_search(self, best: Outcome) -> Outcome:
        """Take steps 4 and 5."""
        if self.problem.pinned is not None or best.state.B.shape[0] == 1:
            return best
        trials = self._trials(best)
        for _ in range(_MOST_TRIALS):
            if self.run.over or (trial := next(trials, None)) is None:
                break
            if trial.objective < _target(best):
                best = self._resume(trial, _COMPARISON_TOL)
                trials = self._trials(best)
        return best

    def _trials(self, best: Outcome) -> Iterator[Outcome]:
        """Run each planned swap in turn. One that is dropped on the sample yields `best` itself."""
        backend = self.backend
        fit = self.problem, best.state.B, best.state.A
        *removal_costs, gain = backend.to_numpy(backend.run(swaps.score, *fit)).tolist()
        if not (plan := _plan(removal_costs, gain)):
            return
        replacements = backend.run(swaps.replacements, *fit)
        # Two kinds of replacement often have the same heaviest atom, and then only one is tried.
        atoms = backend.to_numpy(replacements).argmax(axis=1).tolist()
        plan = list({(j, atoms[kind]): (j, kind) for j, kind in plan}.values())

        incumbent = Check(self.run.n_iter, self.unit * best.objective, best.stationarity)
        coarse = None
        if is_worth_coarsening(self.problem):
            problem, value = backend.run(swaps.screening_problem, *fit)
            coarse = replace(self, problem=problem)
            coarse_target = float(backend.to_numpy(value))

        for leaving, kind in plan:
            B = backend.run(swaps.swapped, best.state.B, replacements, leaving, int(kind))
            damping = None
            if coarse is not None:
                trial = coarse._run_trial(
                    coarse._start_at(best.solver, B), coarse_target, incumbent
                )
                if trial.objective >= coarse_target:
                    yield best
                    continue
                B = trial.state.trial
                damping = trial.state.damping
            yield self._run_trial(self._start_at(best.solver, B, damping), _target(best), incumbent)

    def _run_trial(self, trial: Outcome, target: float, incumbent: Check) -> Outcome:
        """Descend until the objective is below `target`, or is not likely to get there."""
        while not (trial.converged or self.run.over):
            trial = self._resume(trial, _COMPARISON_TOL, 1, incumbent)
            predicted_reduction = trial.stationarity * abs(trial.objective) / 2
            if not 0 <= trial.objective - target < _REDUCTIONS_TO_TARGET * predicted_reduction:
                break
        return trial


def _plan(removal_costs: list[float], gain: float) -> list[tuple[int, Replacement]]:
    """Return those of the `_SWAPS` whose gain may outweigh their cost, as (endmember, kind)."""
    ranked = sorted(range(len(removal_costs)), key=removal_costs.__getitem__)
    cheap = [j for j in ranked if removal_costs[j] < _COST_OVER_GAIN * gain]
    return [(cheap[rank], kind) for rank, kind in _SWAPS if rank < len(cheap)]


def _target(best: Outcome) -> float:
    """Return the objective below which another fit counts as better than `best`."""
    return best.objective - _LEAST_IMPROVEMENT * max(abs(best.objective), _SMALLEST_OBJECTIVE)

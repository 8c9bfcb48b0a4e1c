"""From checked arguments to an `Unmixing`, for every method that returns one."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from funmix_backends import move
from funmix_core._base import _checks
from funmix_core._base._typing import Array
from funmix_core._call._call import Call
from funmix_core._call._labels._arguments import with_labels_at
from funmix_core._call._labels._axes import labels_along
from funmix_core._call._labels._match import match_labels
from funmix_core._call._options import choose_solver
from funmix_core._call._run import open_run, warn_unconverged
from funmix_core._fasun import _correction, _fit_warnings, _model_order, _starts
from funmix_core._fasun._result import Unmixing
from funmix_core._fasun._task import Solution, Task, first_pass
from funmix_core.solvers.accelerated import Accelerated
from funmix_core.solvers.driver import Run, solve
from funmix_core.solvers.initial import initial_weights
from funmix_core.solvers.paper import PaperADMM

_PAPER_ATOMS = 10_000  # the paper's solver factors a matrix of atoms × atoms, here 800 MB


def unmix(
    title: str,
    call: Call,
    n_endmembers: int | str,
    sparsity: float | None,
    shrinkage: float,
    *,
    skips_correction: bool = False,
) -> tuple[Unmixing, Task, Solution]:
    """Run FaSUn, or SUnS if `sparsity` is not None. The task and its solution spare passes later.

    With `skips_correction`, the fit of a sampled scene ends after its first full pass.
    """
    automatic = isinstance(n_endmembers, str)
    reason = None
    if automatic and n_endmembers != "auto":
        raise TypeError(f"n_endmembers must be an integer or 'auto'; got {n_endmembers!r}")
    if automatic and call.options.init is not None:
        raise ValueError("init fixes the number of endmembers; pass that in place of 'auto'")
    r = 1 if isinstance(n_endmembers, str) else check_n_endmembers(call, n_endmembers)
    B = given_weights(call, call.options.init, r, convex=sparsity is None)
    task = open_task(call, sparsity, shrinkage, with_sample=automatic)
    task = replace(task, skips_correction=skips_correction and task.is_sampled)
    if automatic:
        r, reason = _model_order.choose(task)
    result, solution = fit(title, call, task, check_n_endmembers(call, r), B)
    return replace(result, count_reason=reason), task, solution


def check_n_endmembers(call: Call, n_endmembers: int) -> int:
    """Return a number of endmembers that the call's shapes allow."""
    scene = call.scene
    r = _checks.n_endmembers(n_endmembers, call.spectra.shape[0], scene.n_bands, scene.size)
    check_memory(call, choose_solver(call.options.solver), r)
    return r


def fit(
    title: str, call: Call, task: Task, r: int, B: Array | None, solver: Any = None
) -> tuple[Unmixing, Solution]:
    """Minimise a task from the weights B (at most r, m), by default with the call's solver."""
    solver = solver or choose_solver(call.options.solver)
    _checks.n_endmembers(r, call.spectra.shape[0], call.scene.n_bands, task.count)
    minimise = _correction.solve if isinstance(solver, Accelerated) else _solve_whole
    n_init = call.options.n_init
    minima: list[tuple[float, Array]] = []  # the objective and the endmembers of each start
    for start in range(n_init):
        name = title if n_init == 1 else f"{title}, start {start + 1} of {n_init}"
        with open_run(name, call.options, solver._max_iter, solver._tol[call.scene.dtype]) as run:
            solution = minimise(replace(task, start=start), solver, r, None if start else B, run)
        if not minima or solution.objective < min(objective for objective, _ in minima):
            best = solution
            best_run = run
        minima.append((solution.objective, solution.E))
        if run.interrupted:
            break

    if not best.converged:
        warn_unconverged(title, best_run)
    if not call.has_warned:
        _fit_warnings.warn_of_false_endmembers(task, best)
    fields = result_fields(call, task, best, best_run)
    if run.interrupted and len(minima) < n_init:
        fields["stop_reason"] = "callback"
    if len(minima) > 1:
        limit = (1 + _starts.EQUALLY_GOOD) * best.objective
        others = [E for objective, E in minima if objective <= limit and E is not best.E]
        distances = _starts.disagreement(task, best.E, others)
        fields["disagreement"] = call.to_output(distances, "endmember")
    return Unmixing(**fields), best


def check_memory(call: Call, solver: object, r: int) -> None:
    """Refuse a problem that is too large with r endmembers."""
    scene = call.scene
    scene.check_map_size("values in the abundances", r + 1)
    if isinstance(solver, PaperADMM):
        remedy = "use the default solver"
        _checks.size("values for the paper's solver", scene.size * scene.n_bands, remedy)
        _checks.size("atoms for the paper's solver", call.spectra.shape[0], remedy, _PAPER_ATOMS)


def open_task(
    call: Call, sparsity: float | None = None, shrinkage: float = 0.0, *, with_sample: bool = False
) -> Task:
    """Make the first pass over the image, and return the objective on its usable pixels."""
    statistics = first_pass(call.scene, with_sum=bool(shrinkage), with_sample=with_sample)
    return Task(call.scene, call.spectra, call.check_image(statistics), sparsity, shrinkage)


def given_weights(
    call: Call, init: Unmixing | Array | None, r: int, *, convex: bool, name: str = "init"
) -> Array:
    """Return a start (r, m) from the user's, scaled or capped to meet the method's constraints."""
    if init is None:
        return None
    if isinstance(init, Unmixing):
        B = init._host_weights()
        atoms = init._atoms()
    else:
        end = -1 if call.scene.band_axis else 0
        init = with_labels_at(init, end, "atom", call.labels.atoms)
        atoms = labels_along(init, end)
        B = _checks.on_host(_checks.as_array("init", init))
        B = B if call.scene.band_axis else B.T
    order = match_labels(call.labels.atoms, atoms, name, "the library's atoms")
    B = B if order is None or B.ndim != 2 else B[:, order]
    shape = (r, call.spectra.shape[0])
    if B.shape != shape:
        raise ValueError(
            f"init must hold weights for {r} endmembers and {shape[1]} atoms; "
            f"got shape {B.shape if call.scene.band_axis else B.shape[::-1]}"
        )
    B = B.astype(float)
    if not np.isfinite(B).all() or B.min() < 0 or (convex and not B.any(axis=1).all()):
        raise ValueError("init must be finite and non-negative, with weight in each endmember")
    B = B / B.sum(axis=1, keepdims=True) if convex else np.minimum(B, 1)
    return move(B, call.backend, call.scene.dtype)


def _solve_whole(task: Task, solver: Any, r: int, B: Array | None, run: Run) -> Solution:
    """Run a solver with `_init`, `_step` and `_weights` on all pixels at once."""
    backend = task.scene.backend
    problem, unit = task.whole_problem()
    B = backend.run(initial_weights, problem, task.start, r=r) if B is None else B
    outcome = solve(backend, solver, problem, run, unit, B)
    return task.evaluate(outcome.weights(backend, problem), outcome.converged, outcome.stalled)


def _stop_reason(solution: Solution, run: Run) -> str:
    if solution.converged:
        return "stall" if solution.stalled else "tolerance"
    return "callback" if run.interrupted else "max_iter"


def result_fields(call: Call, task: Task, solution: Solution, run: Run) -> dict[str, Any]:
    """Return the fields of an `Unmixing`."""
    abundances, rmse = call.scene.maps(solution.E, solution.fit)
    return {
        "abundances": call.to_output(abundances, "pixel", "endmember"),
        "endmembers": call.to_output(solution.E, "endmember", "band"),
        "weights": call.to_output(solution.B, "endmember", "atom"),
        "rmse": call.to_output(rmse, "pixel"),
        "objective": solution.objective,
        "n_iter": run.n_iter,
        "converged": solution.converged,
        "stop_reason": _stop_reason(solution, run),
        "history": tuple(run.history),
        "band_axis": call.scene.band_axis,
        "normalize": call.options.normalize,
        "sparsity": task.sparsity,
        "shrinkage": task.shrinkage,
        "_band_labels": call.labels.bands,
        "_atom_labels": call.labels.atoms,
    }

"""From checked arguments to an `Unmixing`, for every method that returns one."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from funmix_backends import move
from funmix_core import _checks, _sampling
from funmix_core._call import Call, open_call, open_run, warn_unconverged
from funmix_core._result import Unmixing
from funmix_core._sampling import Solution, Task
from funmix_core._typing import Array
from funmix_core.solvers.accelerated import Accelerated
from funmix_core.solvers.driver import Check, Run, begin, drive, final_weights
from funmix_core.solvers.paper import PaperADMM
from funmix_core.solvers.problem import initial_weights

SolverChoice = Literal["accelerated", "paper"] | Accelerated | PaperADMM


def unmix(
    title: str,
    image: Array,
    library: Array,
    n_endmembers: int,
    sparsity: float | None,
    shrinkage: float,
    *,
    solver: SolverChoice,
    max_iter: int | None,
    tol: float | None,
    init: Unmixing | Array | None,
    progress: bool,
    callback: Callable[[Check], object] | None,
    grow: bool = False,
    **placement: Any,
) -> Unmixing:
    """Run FaSUn, or SUnS if `sparsity` is not None, with the keywords of `fasun`.

    With `grow`, `init` is a result with fewer endmembers.
    """
    settings = choose_solver(solver)
    with open_call(image, library, "library", **placement) as call:
        scene, atoms = call.scene, call.spectra.shape[0]
        r = _checks.n_endmembers(n_endmembers, atoms, scene.n_bands, scene.size)
        require_room(call, settings, r)
        rows = len(init._host_weights()) if grow and isinstance(init, Unmixing) else r
        B = None if init is None else given_weights(call, init, rows, convex=sparsity is None)
        max_iter = settings._max_iter if max_iter is None else max_iter
        tol = settings._tol[scene.dtype] if tol is None else tol
        with open_run(title, max_iter, tol, progress, callback) as run:
            task = survey_task(call, sparsity, shrinkage)
            _checks.n_endmembers(r, atoms, scene.n_bands, task.count)
            if isinstance(settings, Accelerated):
                solution = _sampling.solve(task, settings, r, B, run)
            else:
                solution = solve_whole(task, settings, r, B, run)
        if not solution.converged:
            warn_unconverged(title, run)
        return Unmixing(
            **result_fields(call, solution, run), sparsity=sparsity, shrinkage=shrinkage
        )


def choose_solver(solver: SolverChoice) -> Accelerated | PaperADMM:
    """Return the settings that a `solver` argument stands for."""
    if isinstance(solver, Accelerated | PaperADMM):
        return solver
    name = _checks.choice("solver", solver, ("accelerated", "paper"))
    return Accelerated() if name == "accelerated" else PaperADMM()


def require_room(call: Call, solver: object, r: int) -> None:
    """Refuse a problem that is too large, and size the blocks for r endmembers."""
    scene = call.scene
    scene.width = (r + 1) ** 2
    scene.require_room("values in the abundances", r + 1)
    if isinstance(solver, PaperADMM):
        remedy = "use the default solver"
        _checks.size("values for the paper's solver", scene.size * scene.n_bands, remedy)
        _checks.size("atoms for the paper's solver", call.spectra.shape[0], remedy, 10_000)


def survey_task(call: Call, sparsity: float | None = None, shrinkage: float = 0.0) -> Task:
    """Make the first pass over the image, and return the objective on its usable pixels."""
    found = call.inspect(summed=bool(shrinkage))
    mean = found.total / found.pixels if shrinkage else None
    return Task(call.scene, call.spectra, found.pixels, sparsity, shrinkage, mean)


def given_weights(call: Call, init: Unmixing | Array, r: int, *, convex: bool) -> Array:
    """Return a start (r, m) from the user's, scaled or capped to meet the method's constraints."""
    if isinstance(init, Unmixing):
        B = init._host_weights()
    else:
        B = _checks.on_host(_checks.as_array("init", init))
        B = B if call.scene.band_axis else B.T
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


def solve_whole(task: Task, solver: Any, r: int, B: Array | None, run: Run) -> Solution:
    """Run a solver with `_init`, `_step` and `_weights` on all pixels at once."""
    backend = task.scene.backend
    problem, unit = task.pose_whole()
    B = backend.run(initial_weights, problem, r=r) if B is None else B
    state = backend.run(begin, problem, B, solver=solver)
    outcome = drive(backend, solver, problem, state, run, unit=unit)
    B = backend.run(final_weights, problem, outcome.state, solver=outcome.solver)
    return task.evaluate(B, outcome.converged)


def result_fields(call: Call, solution: Solution, run: Run) -> dict[str, Any]:
    """Return the fields of an `Unmixing`."""
    abundances, rmse = call.scene.maps(solution.E, solution.fit)
    return {
        "abundances": call.deliver(abundances, "pixel", "endmember"),
        "endmembers": call.deliver(solution.E, "endmember", "band"),
        "weights": call.deliver(solution.B, "endmember", "atom"),
        "rmse": call.deliver(rmse, "pixel"),
        "objective": solution.objective,
        "n_iter": run.n_iter,
        "converged": solution.converged,
        "history": tuple(run.history),
        "band_axis": call.scene.band_axis,
        "normalize": "brightness" if call.scene.normalize else None,
    }

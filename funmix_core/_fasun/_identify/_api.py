"""The entry point of `identify`, and the refit of the endmembers that stay blends."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from funmix_backends import move
from funmix_backends._dynamo import outside_graph
from funmix_core._base import _checks
from funmix_core._base._typing import Array
from funmix_core._call._call import Call, open_call
from funmix_core._call._options import Options
from funmix_core._call._run import warn_unconverged
from funmix_core._fasun import _correction
from funmix_core._fasun._fit import check_memory, given_weights, open_task, result_fields
from funmix_core._fasun._identify._choose import choose_atoms
from funmix_core._fasun._result import Identification, Unmixing, require_unmixing
from funmix_core._fasun._task import Solution, Task
from funmix_core.solvers.accelerated import Accelerated
from funmix_core.solvers.driver import Run


@outside_graph
def identify(
    image: Array,
    library: Array,
    result: Unmixing,
    *,
    backend: str | None = None,
    device: Any = None,
    dtype: Any = None,
    valid: Array | None = None,
) -> Identification:
    """Replace each endmember that one atom explains by that atom, and refit the others.

    Each endmember's three heaviest atoms are tried in its place, with exact abundances. The best
    is taken if it fits the pixels that hold that material about as well as the blend does.

    Parameters
    ----------
    image : (..., p) array_like
    library : (m, p) array_like
        Those that `result` was fitted to, in the same layout.
    result : Unmixing
        Its endmember order, layout, normalisation and penalties are kept.
    backend, device, dtype
        As for `fasun`.
    valid : (...) bool array_like, optional
        True for the pixels to use. By default those that `result` used; for a Dask result, pass
        the mask again.

    Returns
    -------
    Identification
        With abundances (..., r), and weights (r, m) whose named rows are one-hot. Its
        `history` and `n_iter` go on from those of `result`.
    """
    require_unmixing(result)
    image = _checks.as_image(image, backend)
    options = Options(
        backend=backend,
        device=device,
        dtype=dtype,
        valid=pixels_used(image, result) if valid is None else valid,
        band_axis=result.band_axis,
        normalize=result.normalize,
    )
    with open_call(image, library, "library", options, fitted=result._fitted()) as call:
        if (m := result._host_weights().shape[1]) != call.spectra.shape[0]:
            raise ValueError(
                f"result has weights for {m} atoms but library has {call.spectra.shape[0]}; "
                "pass the library that it was fitted with"
            )
        check_memory(call, Accelerated(), result.n_endmembers)
        return identify_in_call(call, open_task(call, result.sparsity, result.shrinkage), result)


def identify_in_call(
    call: Call, task: Task, result: Unmixing, own: Solution | None = None
) -> Identification:
    """Do `identify` for an open call. The task's `own` solution for `result` saves passes."""
    scene = call.scene
    solver = Accelerated()
    r = result.n_endmembers
    m = call.spectra.shape[0]
    B = given_weights(call, result, r, convex=result.sparsity is None, name="result")
    atoms, candidates = choose_atoms(task, B)
    named = np.array([atom is not None for atom in atoms])
    before = call.backend.to_numpy(B)
    weights = np.where(named[:, None], np.arange(m) == np.array(atoms)[:, None], before)
    unchanged = np.array_equal(weights, before) and not task.skips_correction
    fields = dict(vars(result))
    if not (own and unchanged):
        task = replace(task, pinned=named, skips_correction=False)
        B = move(weights, call.backend, scene.dtype)
        budget = result.n_iter + solver._max_iter
        tol = solver._tol[scene.dtype]
        run = Run(budget, tol, history=list(result.history), n_iter=result.n_iter)
        refitted = not (named.all() or unchanged)
        if not refitted:
            solution = task.evaluate(B, bool(named.all()) or result.converged)
        else:
            solution = _correction.solve(task, solver, r, B, run, own)
            if not solution.converged:
                warn_unconverged("identify", run)
        fields |= result_fields(call, task, solution, run)
        if own and not result.converged:
            fields |= {"converged": False, "stop_reason": result.stop_reason}
        elif not refitted and result.converged:
            fields["stop_reason"] = result.stop_reason
    return Identification(**fields | {"atoms": tuple(atoms), "candidates": tuple(candidates)})


def pixels_used(image: Array, result: Unmixing) -> Array | None:
    """Return the pixels that `result` used, which its NaN show, unless that takes a pass."""
    result._require_pixels_of(image)
    return None if _checks.is_dask(_checks.bare(result.rmse)) else result._used()

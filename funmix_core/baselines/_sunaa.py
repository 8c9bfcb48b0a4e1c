"""SUnAA."""

from __future__ import annotations

from typing import Unpack

from funmix_core import _checks
from funmix_core._call import warn_unconverged
from funmix_core._result import Unmixing
from funmix_core._typing import Array
from funmix_core._unmix import require_room, result_fields, solve_whole, survey_task
from funmix_core.baselines._options import Options, open_method
from funmix_core.baselines._pixels import MAX_VALUES
from funmix_core.baselines._steps.cyclic import Cyclic


def sunaa(
    image: Array,
    library: Array,
    n_endmembers: int,
    *,
    max_iter: int | None = None,
    tol: float | None = None,
    **options: Unpack[Options],
) -> Unmixing:
    """Minimise the objective of `fasun` by cyclic descent, one endmember at a time.

    Each endmember, and then the abundances, are solved for with all else fixed (Rasti et al.
    2023). The start is that of `fasun`, which reaches the same minimum much sooner.

    Parameters
    ----------
    image : (..., p) array_like
        It is read into memory; pixels × bands and pixels × (r + 1)² may be at most 2²⁸.
    library : (m, p) array_like
    n_endmembers : int
        The number of materials, r.
    max_iter : int, optional
        Cycles over the endmembers; by default 2,000.
    tol : float, optional
        The squared move of the endmembers, relative to the objective, at which to stop; by
        default 1e-9.
    **options
        As for `sunsal`.

    Returns
    -------
    Unmixing
        With abundances (..., r), endmembers (r, p) and weights (r, m).

    Warns
    -----
    ConvergenceWarning
        If the iterations run out, as they may on a scene without pure pixels.
    """
    stopping = 2000 if max_iter is None else max_iter, 1e-9 if tol is None else tol
    with open_method("sunaa", image, library, *stopping, options) as (call, run):
        scene, atoms, solver = call.scene, call.spectra.shape[0], Cyclic()
        r = _checks.n_endmembers(n_endmembers, atoms, scene.n_bands, scene.size)
        values = scene.size * max(scene.n_bands, (r + 1) ** 2)
        _checks.size("values for sunaa", values, "use fasun", MAX_VALUES)
        require_room(call, solver, r)
        task = survey_task(call)
        _checks.n_endmembers(r, atoms, scene.n_bands, task.count)
        solution = solve_whole(task, solver, r, None, run)
        if not solution.converged:
            warn_unconverged("sunaa", run)
        return Unmixing(**result_fields(call, solution, run))

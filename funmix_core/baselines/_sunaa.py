"""SUnAA."""

from __future__ import annotations

from typing import Unpack

from funmix_backends._dynamo import outside_graph
from funmix_core._base import _checks
from funmix_core._base._typing import Array
from funmix_core._call._call import open_call
from funmix_core._call._options import Keywords, Options
from funmix_core._fasun._fit import check_n_endmembers, fit, open_task
from funmix_core._fasun._result import Unmixing
from funmix_core.baselines._pixels import MAX_VALUES
from funmix_core.baselines._steps.cyclic import Cyclic


@outside_graph
def sunaa(
    image: Array,
    library: Array,
    n_endmembers: int,
    *,
    max_iter: int | None = None,
    tol: float | None = None,
    **options: Unpack[Keywords],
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
    known = Options.of("sunaa", options, Keywords, max_iter=max_iter, tol=tol)
    with open_call(image, library, "library", known) as call:
        scene, r = call.scene, check_n_endmembers(call, n_endmembers)
        values = scene.size * max(scene.n_bands, (r + 1) ** 2)
        _checks.size("values for sunaa", values, "use fasun", MAX_VALUES)
        return fit("sunaa", call, open_task(call), r, None, Cyclic())[0]

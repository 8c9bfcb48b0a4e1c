"""How many endmembers a scene has."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Literal, Unpack

from funmix_backends._dynamo import outside_graph
from funmix_core._base import _checks
from funmix_core._base._typing import Array
from funmix_core._call._call import open_call
from funmix_core._call._options import FitKeywords, Options, choose_solver
from funmix_core._fasun import _model_order
from funmix_core._fasun._fit import check_n_endmembers, fit, given_weights, open_task
from funmix_core._fasun._result import Unmixing
from funmix_core.solvers.accelerated import Accelerated

_MOST_PIXELS = 65_536  # hundreds for each band, which is ample for a covariance


@outside_graph
def estimate_n_endmembers(
    image: Array,
    *,
    method: Literal["eigenvalue", "hysime"] = "eigenvalue",
    backend: str | None = None,
    device: Any = None,
    dtype: Any = None,
    valid: Array | None = None,
    band_axis: int | str = -1,
) -> int:
    """Estimate the number of materials from the dimension of the signal.

    This is right on most simulated scenes, and far too high on real ones, where every material
    varies in several directions. For those, pass ``n_endmembers="auto"`` to `fasun`.

    Parameters
    ----------
    image : (..., p) array_like
        With more usable pixels than bands. At most 65,536 are used, spread over the scene.
    method : {"eigenvalue", "hysime"}
        Count the eigenvalues of the noise-whitened covariance that stand above the largest that
        noise would give; or use HySime (Bioucas-Dias and Nascimento 2008).
    backend, device, dtype, valid, band_axis
        As for `fasun`.

    Returns
    -------
    int
    """
    _checks.choice("method", method, ("eigenvalue", "hysime"))
    options = Options(backend=backend, device=device, dtype=dtype, valid=valid, band_axis=band_axis)
    with open_call(image, None, None, options) as call:
        scene = call.scene
        statistics = call.check_image(scene.statistics(sample_size=_MOST_PIXELS))
        count = statistics.pixels
        if count <= scene.n_bands + 1:
            raise ValueError(
                f"noise cannot be told from signal with {count} usable pixels in {scene.n_bands} "
                "bands; give more pixels than bands, or use sweep_n_endmembers"
            )
        pixels = scene.sample(statistics, _MOST_PIXELS).Y
    return _model_order.dimension(pixels, hysime=method == "hysime")


@outside_graph
def sweep_n_endmembers(
    image: Array, library: Array, n_endmembers: Iterable[int], **options: Unpack[FitKeywords]
) -> dict[int, Unmixing]:
    """Fit `fasun` for several numbers of endmembers, each fit starting from the one before.

    Choose the number after which the objective stops falling steeply.

    Parameters
    ----------
    image : (..., p) array_like
    library : (m, p) array_like
        As for `fasun`.
    n_endmembers : iterable of int
        The numbers to try, such as ``range(2, 10)``.
    **options
        Those of `fasun` but `identify`, for the default solver. `init` starts the smallest fit.

    Returns
    -------
    dict of int to Unmixing
        In ascending order.
    """
    checked = Options.of("sweep_n_endmembers", options, FitKeywords)
    if not isinstance(choose_solver(checked.solver), Accelerated):
        raise ValueError("sweep_n_endmembers works with the default solver alone")
    if not isinstance(n_endmembers, Iterable):
        raise TypeError(f"n_endmembers must be several, as in range(2, 10); got {n_endmembers!r}")
    counts = sorted({_checks.integer("n_endmembers", r, 1) for r in n_endmembers})
    if not counts:
        raise ValueError("n_endmembers is empty; pass numbers to try, as in range(2, 10)")
    results: dict[int, Unmixing] = {}
    with open_call(image, library, "library", checked) as call:
        check_n_endmembers(call, counts[-1])
        B = given_weights(call, checked.init, counts[0], convex=True)
        task = open_task(call)
        for r in counts:
            results[r] = fit(f"r = {r}", call, task, r, B)[0]
            B = given_weights(call, results[r], r, convex=True)
    return results

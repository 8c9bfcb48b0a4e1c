"""FaSUn, SUnS and MiSiSUn."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal, Unpack

from funmix_backends._dynamo import outside_graph
from funmix_core._base import _checks
from funmix_core._base._typing import Array
from funmix_core._call._call import open_call
from funmix_core._call._options import MethodKeywords, Options, SolverChoice
from funmix_core._fasun._fit import unmix
from funmix_core._fasun._identify._api import identify_in_call
from funmix_core._fasun._result import Unmixing
from funmix_core.solvers.driver import Check


@outside_graph
def fasun(
    image: Array,
    library: Array,
    n_endmembers: int | Literal["auto"],
    *,
    backend: str | None = None,
    device: Any = None,
    dtype: Any = None,
    solver: SolverChoice = "accelerated",
    max_iter: int | None = None,
    tol: float | None = None,
    init: Unmixing | Array | None = None,
    n_init: int = 1,
    valid: Array | None = None,
    band_axis: int | str = -1,
    normalize: Literal["brightness"] | None = None,
    identify: bool = False,
    compile: bool = False,
    progress: bool = False,
    callback: Callable[[Check], object] | None = None,
) -> Unmixing:
    """Unmix an image into endmembers that are convex blends of a library's atoms.

    Minimises ½‖image − abundances @ weights @ library‖², with each row of the abundances and of
    the weights non-negative and summing to one (Rasti et al. 2024).

    Parameters
    ----------
    image : (..., p) array_like
        Any array-API array, nested lists, a masked or memory-mapped array, a Dask array or an
        xarray DataArray. Pixels with NaN, infinity or masked values are left out.
    library : (m, p) array_like
        Spectra on the image's bands and scale. If both are pandas or xarray objects, the bands are
        matched by their labels, as are the atoms of `init` and the pixels of `valid`.
    n_endmembers : int or "auto"
        The number of materials, r. With "auto" it is chosen from the image, and the result's
        `count_reason` says why.
    backend : {"numpy", "torch", "jax", "cupy"}, optional
        Where the work is done; by default, where `image` lives. Results always have the type and
        device of `image`.
    device : str, optional
        Such as "cpu", "cuda" or "cuda:1".
    dtype : {"float32", "float64"}, optional
        Of the work and the results. By default the image's if it is one of these, else float32.
    solver : {"accelerated", "paper"}, Accelerated or PaperADMM
        The algorithm.
    max_iter : int, optional
        By default 5,000, or 10,000 for the paper's solver.
    tol : float, optional
        The stationarity at which to stop, relative to the objective. By default 1e-10 in float64
        and 1e-9 in float32, or 1e-12 for the paper's solver.
    init : Unmixing or (r, m) array_like, optional
        An earlier result, or weights, to start from.
    n_init : int
        Fit from this many different, deterministic starts, and return the best. `init`, if given,
        is the first. With more than one, the result's `disagreement` tells which maps differ among
        fits that are equally good. `max_iter` applies to each start.
    valid : (...) bool array_like, optional
        True for the pixels to use.
    band_axis : int or str
        The axis of `image` that holds the bands. The results have their endmembers on that axis, so
        a batch (N, p, H, W) with ``band_axis=1`` gives abundances (N, r, H, W). The library stays
        (m, p), except with 0, which selects the paper's layout for every input and output: image
        (p, ...), library (p, m). For a DataArray, it may also be the name of the band dimension;
        the endmembers then come last.
    normalize : {None, "brightness"}
        "brightness" scales pixels and atoms to unit norm first, which discounts shade and slope.
    identify : bool
        Go on to `identify`, and return its `Identification`. On a large scene this takes fewer
        passes than the two calls.
    compile : bool
        Pass the solver's step through ``torch.compile``. Other backends ignore it.
    progress : bool
        Show a progress bar.
    callback : callable, optional
        Gets a `Check` at each check of convergence, and stops the run by returning True.

    Returns
    -------
    Unmixing
        With abundances (..., r), endmembers (r, p) and weights (r, m).

    Warns
    -----
    ConvergenceWarning
        If the iterations run out.
    DataWarning
        If the image seems to hold fill values, or to be on another scale than the library;
        or if an endmember seems to stand for a few outliers, or for shade.

    References
    ----------
    B. Rasti, A. Zouaoui, J. Mairal and J. Chanussot, "Fast semi-supervised unmixing using
    non-convex optimization", IEEE Transactions on Geoscience and Remote Sensing, 2024.

    Examples
    --------
    >>> import funmix_core as fx
    >>> library = fx.datasets.make_library(60).spectra
    >>> scene = fx.datasets.make_mixed(library, pixels=500, n_endmembers=3)
    >>> fx.fasun(scene.image, library, 3).abundances.shape
    (500, 3)
    """
    options = Options(
        backend=backend,
        device=device,
        dtype=dtype,
        solver=solver,
        max_iter=max_iter,
        tol=tol,
        init=init,
        n_init=n_init,
        valid=valid,
        band_axis=band_axis,
        normalize=normalize,
        identify=identify,
        compile=compile,
        progress=progress,
        callback=callback,
    )
    return _run("fasun", image, library, n_endmembers, options)


@outside_graph
def suns(
    image: Array,
    library: Array,
    n_endmembers: int | Literal["auto"],
    sparsity: float = 0.01,
    **options: Unpack[MethodKeywords],
) -> Unmixing:
    """Unmix an image into endmembers that are sparse sums of a library's atoms.

    Minimises ½‖image − abundances @ weights @ library‖² + λ‖weights‖₁, with weights in [0, 1] and
    each row of the abundances non-negative and summing to one (Rasti et al. 2024).

    Parameters
    ----------
    image : (..., p) array_like
    library : (m, p) array_like
    n_endmembers : int or "auto"
        As for `fasun`.
    sparsity : float
        λ, in the units of the objective: it scales with the square of the data, and counts for
        less in a larger scene.
    **options
        The keywords of `fasun`.

    Returns
    -------
    Unmixing
        With abundances (..., r), endmembers (r, p) and weights (r, m).
    """
    sparsity = _checks.non_negative("sparsity", sparsity)
    checked = Options.of("suns", options, MethodKeywords)
    return _run("suns", image, library, n_endmembers, checked, sparsity=sparsity)


@outside_graph
def misisun(
    image: Array,
    library: Array,
    n_endmembers: int | Literal["auto"],
    shrinkage: float = 1e-5,
    **options: Unpack[MethodKeywords],
) -> Unmixing:
    """Unmix as `fasun` does, with the endmembers drawn towards the mean pixel.

    Adds (n λ/2)‖weights @ library − mean pixel‖² to FaSUn's objective, for n usable pixels
    (Rasti, Koirala and Scheunders 2026). That favours a small simplex.

    Parameters
    ----------
    image : (..., p) array_like
    library : (m, p) array_like
    n_endmembers : int or "auto"
        As for `fasun`.
    shrinkage : float
        λ, the weight for each pixel. It depends neither on the scene's size nor on its units.
    **options
        The keywords of `fasun`.

    Returns
    -------
    Unmixing
        With abundances (..., r), endmembers (r, p) and weights (r, m).
    """
    shrinkage = _checks.non_negative("shrinkage", shrinkage)
    checked = Options.of("misisun", options, MethodKeywords)
    return _run("misisun", image, library, n_endmembers, checked, shrinkage=shrinkage)


def _run(
    title: str,
    image: Array,
    library: Array,
    n_endmembers: int | str,
    options: Options,
    *,
    sparsity: float | None = None,
    shrinkage: float = 0.0,
) -> Unmixing:
    # Identification refits with the default solver, so with that a single fit may stop early.
    by_default = (options.solver, options.max_iter, options.tol) == ("accelerated", None, None)
    skips_correction = (
        options.identify and by_default and options.callback is None and options.n_init == 1
    )
    with open_call(image, library, "library", options) as call:
        result, task, solution = unmix(
            title, call, n_endmembers, sparsity, shrinkage, skips_correction=skips_correction
        )
        return identify_in_call(call, task, result, solution) if options.identify else result

"""Abundances for known endmembers."""

from typing import Any, Literal

from funmix_core._base._typing import Array
from funmix_core._fcls._predict import abundances_of


def fcls(
    image: Array,
    endmembers: Array,
    *,
    backend: str | None = None,
    device: Any = None,
    dtype: Any = None,
    max_iter: int | None = None,
    tol: float | None = None,
    valid: Array | None = None,
    band_axis: int | str = -1,
    normalize: Literal["brightness"] | None = None,
) -> Array:
    """Find each pixel's fractions of known endmembers, by fully constrained least squares.

    Minimises ½‖image − abundances @ endmembers‖², with each row of the abundances non-negative
    and summing to one. It is an active-set method, so absent materials get exact zeros.

    On PyTorch and JAX it is differentiable in both arrays, and works under every transformation:
    ``jit``, ``vmap``, ``torch.func``, ``torch.compile`` and ``torch.export``. Values cannot be read
    there, so there are no warnings about them.

    Parameters
    ----------
    image : (..., p) array_like
        A cube, a list of pixels or one pixel, of any type that `fasun` takes.
    endmembers : (r, p) array_like
        At most 64 spectra. Duplicate, zero and nearly collinear ones are allowed, but their
        abundances are not unique, and their gradients can be huge.
    backend, device, dtype, valid, band_axis, normalize
        As for `fasun`.
    max_iter : int, optional
        The most iterations for each pixel; by default 12 r + 30.
    tol : float, optional
        How far below zero a Lagrange multiplier of ``abundances >= 0`` may be, relative to the
        squared spread of the endmembers. By default, the dtype's machine epsilon.

    Returns
    -------
    (..., r) array
        In the type and on the device of `image`. If `endmembers` are traced or ask for a gradient,
        it is of their array type instead. The r abundances lie along `band_axis`, and by default
        come last, also for a DataArray whose bands do not. Pixels that are left out get NaN, even
        if that is all of them.

    Examples
    --------
    >>> import funmix_core as fx
    >>> fx.fcls([0.3, 0.7], [[1.0, 0.0], [0.0, 1.0]]).round(6)
    array([0.3, 0.7])
    """
    return abundances_of(
        image,
        endmembers,
        valid,
        backend=backend,
        device=device,
        dtype=dtype,
        max_iter=max_iter,
        tol=tol,
        band_axis=band_axis,
        normalize=normalize,
    )

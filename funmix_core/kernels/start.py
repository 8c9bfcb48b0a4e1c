"""Deterministic starting points."""

from __future__ import annotations

from typing import TYPE_CHECKING

from funmix_core._base._typing import Array, Namespace
from funmix_core.kernels import curvature, simplex
from funmix_core.kernels._arrays import TINY, epsilon, full, one_hot

if TYPE_CHECKING:
    from funmix_backends import Backend

_SWEEPS = 12


def principal_axes(backend: Backend, C: Array, k: int) -> Array:
    """Return nearly the k leading eigenvectors (p, k) of a covariance C (p, p).

    This is orthogonal iteration, which unlike `eigh` every device has.
    """
    xp = backend.xp
    shift = epsilon(xp, C) * xp.linalg.trace(C) + TINY
    U = curvature.probes(xp, k, C.shape[0], C).T
    return backend.repeat(_SWEEPS, lambda U: xp.linalg.qr(C @ U + shift * U)[0], U)


def components(backend: Backend, Y: Array, w: Array, k: int) -> tuple[Array, Array]:
    """Return the k principal axes (p, k) of centred pixels Y (n, p), and their scores (k, n).

    Pixels whose weight w (n,) is zero get scores of zero.
    """
    xp = backend.xp
    scaled = Y * xp.sqrt(w)[:, None]
    U = principal_axes(backend, scaled.T @ scaled, k)
    return U, simplex.coordinates(backend, Y, U) * xp.astype(w > 0, Y.dtype)


def corners(backend: Backend, Z: Array, w: Array, r: int) -> Array:
    """Pick r corners (r, k) of the points Z (k, n) of weight w (n,) by successive projection."""
    xp = backend.xp
    # A constant coordinate turns affine independence into linear independence.
    height = xp.sqrt(xp.max(xp.sum(Z * Z, axis=0)))
    R = xp.concat([Z, (height * xp.astype(w > 0, Z.dtype))[None, :]])

    def choose(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        R, chosen = pair
        index = xp.argmax(xp.sum(R * R, axis=0), keepdims=True)
        u = xp.take(R, index, axis=1)
        chosen = xp.concat([chosen, xp.take(Z, index, axis=1).T])[1:, :]
        return R - u * (u.T @ R / (xp.sum(u * u) + TINY)), chosen

    return backend.repeat(r, choose, (R, full(xp, 0, Z, (r, Z.shape[0]))))[1]


def thinning(xp: Namespace, w: Array, need: Array, size: int) -> tuple[Array, Array]:
    """Choose `size` of the pixels of weight w (n,), each as often as w times its `need` (n,) says.

    Returns their indices and new weights, both (size,), under which sums keep their expectation.
    """
    chance = w * need / (w @ need)
    marks = (xp.cumulative_sum(full(xp, 1, w, (size,))) - 0.5) / size
    totals = xp.cumulative_sum(chance)
    index = xp.searchsorted(totals, marks * totals[-1])
    return index, xp.take(w, index) / (size * xp.take(chance, index))


def nearest_atoms(xp: Namespace, D: Array, targets: Array) -> Array:
    """Return one-hot weights (r, m) of the atom nearest to each target (r, p)."""
    distances = xp.sum(D * D, axis=1) - 2 * (targets @ D.T)
    return one_hot(xp, xp.argmin(distances, axis=1), D.shape[0], D)


def best_new_atom(xp: Namespace, D: Array, fitted: Array, R: Array, w: Array) -> Array:
    """Return one-hot weights (1, m) of the atom that would most help some pixels.

    Each pixel slides from its fit (k, p) towards the atom for as long as that shrinks its
    residual R = fit − pixel, (k, p); the gains are summed with the weights w (k,).
    """
    slope = xp.maximum(xp.sum(R * fitted, axis=1) - D @ R.T, full(xp, 0, D))
    squares = xp.sum(D * D, axis=1, keepdims=True) + xp.sum(fitted * fitted, axis=1)
    distance = xp.abs(squares - 2 * (D @ fitted.T)) + TINY
    length = xp.minimum(slope / distance, full(xp, 1, D))
    gain = (length * (2 * slope - length * distance)) @ w
    return one_hot(xp, xp.argmax(gain, keepdims=True), D.shape[0], D)

"""Deterministic starting points."""

from funmix_core._base._typing import Array, Namespace
from funmix_core.kernels._arrays import TINY, full, one_hot


def extreme_pixels(xp: Namespace, Y: Array, w: Array, r: int) -> Array:
    """Pick r corners of the data by successive projection on its r − 1 principal components.

    Y (n, p) is centred, and pixels whose weight w (n,) is zero are ignored. Returns the chosen
    pixels with the other components removed, (r, p).
    """
    p = Y.shape[1]
    if r == 1:
        return full(xp, 0, Y, (1, p))
    scaled = Y * xp.sqrt(w)[:, None]
    U = xp.linalg.eigh(scaled.T @ scaled)[1][:, p - (r - 1) :]
    usable = xp.astype(w > 0, Y.dtype)
    Z = (U.T @ Y.T) * usable
    # A constant coordinate turns affine independence into linear independence.
    height = xp.sqrt(xp.max(xp.sum(Z * Z, axis=0)))
    R = xp.concat([Z, (height * usable)[None, :]])
    chosen = []
    for _ in range(r):
        index = xp.argmax(xp.sum(R * R, axis=0), keepdims=True)
        u = xp.take(R, index, axis=1)
        R = R - u * (u.T @ R / (xp.sum(u * u) + TINY))
        chosen.append(index)
    return xp.take(Z, xp.concat(chosen), axis=1).T @ U.T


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

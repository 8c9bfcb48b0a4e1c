"""Gradient and curvature of the objective in E, with the abundances minimised out.

Moving an endmember out of the plane of the simplex displaces every pixel that uses it. Moving it
within the plane costs nothing for interior pixels, whose abundances follow; only pixels pressed
against a face resist. Alternating methods take both moves to be equally stiff, and so creep.
"""

from typing import NamedTuple

from funmix_core._base._typing import Array, Namespace
from funmix_core.kernels._arrays import TINY, device, eye


class Metric(NamedTuple):
    """One matrix for each endmember j: M = I + basis W[j] basisᵀ."""

    basis: Array  # (p, k), orthonormal
    W: Array  # (r, k, k)


class Plane(NamedTuple):
    """The facets of a simplex, in the coordinates of its plane."""

    normals: Array  # (r, k): the gradient of each abundance, normal to the facet where it is 0
    projector: Array  # (k, k): the identity, less the directions in which the simplex is flat


def plane(xp: Namespace, V: Array) -> Plane:
    """Invert the centred vertices V (r, k) of unit spread, as far as the simplex is not flat."""
    (r, k), thinnest = V.shape, 1e-4
    identity = eye(xp, k, V)
    # A damped pseudo-inverse, by QR so that the condition number is not squared.
    Q = xp.linalg.qr(xp.concat([V, thinnest * identity]))[0]
    upper, lower = Q[:r, :], Q[r:, :]
    upper = upper - xp.mean(upper, axis=0)  # as it is but for rounding, which 1/thinnest inflates
    return Plane(upper @ lower.T / thinnest, identity - lower @ lower.T)


def settle_gradient(gradient: Array, basis: Array, span: Plane, push: Array) -> Array:
    """Take the in-plane part of the gradient (r, p) from the multipliers of A ≥ 0.

    With exact abundances this changes nothing. With abundances one pivot behind, it stops the lag
    from swamping the small in-plane gradient. `push` (r, r) is the mean of a λᵀ over the pixels.
    """
    return gradient + (push @ span.normals - gradient @ basis @ span.projector) @ basis.T


def probes(xp: Namespace, k: int, n: int, like: Array) -> Array:
    """Return n fixed directions (k, n), spread evenly like random ones."""
    prime = 4093
    pixel = xp.arange(n, device=device(like)) % prime
    axis = xp.arange(k, device=device(like))[:, None]
    scrambled = ((axis * 1543 + 577) % prime * pixel + (axis + 1) * 2503) % prime
    return xp.astype(scrambled * scrambled % prime * scrambled % prime, like.dtype) / prime - 0.5


def resistance(xp: Namespace, weighted: Array, free: Array, blocked: Array) -> Array:
    """Estimate the in-plane curvature for each endmember, (r, k, k).

    A pixel resists moves normal to its face, and the curvature is the sum of those projectors
    with the weights `weighted` (r, n). Each projector is estimated from one vector, `blocked`
    (k, n), the normal part of the pixel's probe: exactly on a facet, and on average elsewhere.
    """
    (r, n), k = weighted.shape, blocked.shape[0]
    rank = r - xp.sum(xp.astype(free, weighted.dtype), axis=0)
    spread = (weighted * (rank / (xp.sum(blocked * blocked, axis=0) + TINY)))[:, None, :] * blocked
    return xp.reshape(xp.reshape(spread, (r * k, n)) @ blocked.T, (r, k, k))


def uncertainty(xp: Namespace, weighted: Array, usage: Array) -> Array:
    """Return how far `resistance` is in doubt for each endmember, (r, 1), from 0 to beyond 1.

    That is the dimension of the plane over the effective number of pixels that use the endmember.
    `usage` (r, 1) holds the sums of the rows of `weighted` (r, n).
    """
    squares = xp.vecdot(weighted, weighted)[:, None]
    return (weighted.shape[0] - 1) * squares / (usage * usage + TINY)


def apply(metric: Metric, X: Array) -> Array:
    """Multiply each row of X (r, p) by its own M."""
    return X + ((X @ metric.basis)[:, None, :] @ metric.W)[:, 0, :] @ metric.basis.T

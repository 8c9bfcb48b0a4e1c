"""The Gauss-Newton matrix of the objective in E, with the abundances minimised out.

Moving the endmembers by Δ moves the fit of pixel i by Δᵀaᵢ. Its abundances take up the part of that
which lies within its face of the simplex, so only the rest costs anything:

    ΔᵀH Δ = Σᵢ wᵢ ‖(I − Pᵢ) Δᵀaᵢ‖²,   Pᵢ the projector onto the directions of the face.

Alternating methods leave out Pᵢ, take every move to be equally stiff, and so creep.
"""

from typing import NamedTuple

from funmix_core._base._typing import Array, Namespace
from funmix_core.kernels._arrays import TINY, device, epsilon, eye, full
from funmix_core.kernels.hull import Slots


def probes(xp: Namespace, k: int, n: int, like: Array) -> Array:
    """Return n fixed directions (k, n), spread evenly like random ones."""
    prime = 4093
    pixel = xp.arange(n, device=device(like)) % prime
    axis = xp.arange(k, device=device(like))[:, None]
    scrambled = ((axis * 1543 + 577) % prime * pixel + (axis + 1) * 2503) % prime
    return xp.astype(scrambled * scrambled % prime * scrambled % prime, like.dtype) / prime - 0.5


def normals(xp: Namespace, blocked: Array, free: Array, w: Array) -> Array:
    """Return vectors (k, n) whose outer products estimate wᵢ (I − Pᵢ) within the simplex's plane.

    `blocked` (k, n) is the part of each pixel's probe that is normal to its face `free` (r, n).
    The estimate is exact inside the simplex and on a facet, and right on average elsewhere.
    """
    rank = xp.sum(xp.astype(~free, w.dtype), axis=0)
    # Inside, only a flat simplex blocks anything. A probe's entries have a variance of 1/12.
    gain = xp.where(rank > 0, rank / (xp.sum(blocked * blocked, axis=0) + TINY), full(xp, 12, w))
    return blocked * xp.sqrt(w * gain)


class Model(NamedTuple):
    """What is known of the curvature at a point."""

    A: Array  # (r, n)
    w: Array  # (n,)
    basis: Array  # (p, k): of the simplex's plane
    normals: Array  # (k, n)
    moves: Array  # (q, r, p): the last few steps, the newest last
    changes: Array  # (q, r, p): of the gradient in those steps
    pull: Array  # (): adds to the curvature of every move
    damping: Array  # (): from 0 to 1


def _pairs(xp: Namespace, X: Array) -> tuple[Array, Array]:
    """Return the products of two rows of X (c, n), each once, and where (c²,) those of X Xᵀ are."""
    c, i = X.shape[0], xp.arange(X.shape[0], device=device(X))
    low, high = xp.minimum(i[:, None], i), xp.maximum(i[:, None], i)
    products = xp.concat([X[: j + 1, :] * X[j, :] for j in range(c)])
    return products, xp.reshape(high * (high + 1) // 2 + low, (-1,))


def gauss_newton(xp: Namespace, model: Model, owners: Array, T: Array) -> tuple[Array, Array]:
    """Return H (s, s), with (1 − damping) Pᵢ in place of Pᵢ, and its diagonal at a damping of one.

    Direction t moves the endmember that column t of `owners` (r, s) marks, by row t of T (s, p).
    H has their dtype.
    """
    A, w, basis, normals = model.A, model.w, model.basis, model.normals
    (r, s), k = owners.shape, basis.shape[1]
    G = xp.astype((A * w) @ A.T, T.dtype)
    # Sums over the pixels are rounded in their dtype, which must not leave H indefinite.
    ridge = (model.pull + 1e-9 + 30 * epsilon(xp, A) * G) * eye(xp, r, G)
    alternating = (owners.T @ (G + ridge) @ owners) * (T @ T.T)
    inside = T @ xp.astype(basis, T.dtype)
    if r * k < 2 * s:  # sum over the pixels in whichever space is cheaper
        (AA, by_A), (NN, by_N) = _pairs(xp, A), _pairs(xp, normals)
        C = xp.take(xp.take(xp.astype(AA @ NN.T, T.dtype), by_N, axis=1), by_A, axis=0)
        C = xp.reshape(xp.permute_dims(xp.reshape(C, (r, r, k, k)), (0, 2, 1, 3)), (r * k, r * k))
        U = xp.reshape(owners[:, None, :] * inside.T, (r * k, s))
        resistance = U.T @ C @ U
    else:
        S = (owners.T @ xp.astype(A, T.dtype)) * (inside @ xp.astype(normals, T.dtype))
        resistance = S @ S.T
    H = alternating + (1 - model.damping) * (
        resistance - owners.T @ G @ owners * (inside @ inside.T)
    )
    return H, xp.linalg.diagonal(alternating)


def with_secant(xp: Namespace, H: Array, t: int, y: Array, trust: Array) -> Array:
    """Return H (s, s) after a BFGS update that takes its column t towards y (s,).

    As Powell proposed, the curvature along t may fall to a fifth at most, so H stays positive.
    """
    h = H[:, t]
    most = 0.8 * h[t]
    y = h + (y - h) * (trust * most / (xp.maximum(h[t] - y[t], most) + TINY))
    return H + y[:, None] * (y / (y[t] + TINY)) - h[:, None] * (h / (h[t] + TINY))


def in_slots(xp: Namespace, model: Model, slots: Slots) -> tuple[Array, Array]:
    """Return H (1, s, s) for the moves of some slots, and a bound (1, 1, s) on its diagonal.

    Gauss-Newton leaves out the curvature of the residual, and the probes miss some of its own. The
    last steps show both, so they join the slots as further directions, and correct H.
    """
    (q, r, p), s, like = model.moves.shape, slots.T.shape[1], slots.T
    moves, changes = (xp.astype(x, like.dtype) for x in (model.moves, model.changes))
    owners = xp.concat(
        [xp.astype(slots.owners[0, ...], like.dtype), *[eye(xp, r, like)] * q], axis=1
    )
    T = xp.concat([slots.T[0, ...], xp.reshape(moves, (q * r, p))])
    H, diagonal = gauss_newton(xp, model, owners, T)
    H = H + 4 * epsilon(xp, H) * diagonal * eye(xp, s + q * r, H)  # positive in spite of rounding

    def joined(X: Array) -> Array:
        """Add up the last axis's r entries for each step, which are one direction."""
        steps = xp.sum(xp.reshape(X[:, s:], (-1, q, r)), axis=2)
        return xp.concat([X[:, :s], steps], axis=1)

    H, changes = joined(joined(H).T), joined(xp.sum((changes @ T.T) * owners, axis=1))
    # No direction is stiffer than in the alternating step. A change that says otherwise came from
    # rounding, or from abundances that were catching up, and would feign convergence.
    diagonal, lengths = (
        diagonal[:s],
        xp.sum(xp.reshape(diagonal[s:], (q, r)), axis=1, keepdims=True),
    )
    sound = xp.all(changes[:, :s] ** 2 <= diagonal * (r * lengths), axis=1)
    trust = xp.astype(sound, like.dtype) * (1 - model.damping)
    for t in range(q):
        H = with_secant(xp, H, s + t, changes[t, :], trust[t])
    return H[None, :s, :s], xp.maximum(diagonal, xp.linalg.diagonal(H)[:s])[None, None, :]

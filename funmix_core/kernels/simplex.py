"""Exact abundances: an active-set method that pivots all pixels at once."""

from typing import NamedTuple

from funmix_core._typing import Array, Namespace
from funmix_core.kernels._arrays import TINY, epsilon, eye, full


class Quadratic(NamedTuple):
    """½ aᵀK a − cᵀa, which on the simplex is ½‖y − Eᵀa‖² / scale plus a constant."""

    K: Array  # (r, r), positive definite
    c: Array  # (r, n)
    scale: Array  # ()


class Pivot(NamedTuple):
    """The outcome of one pivot for each pixel."""

    A: Array  # (r, n)
    free: Array  # (r, n) bool: the face to try next
    multipliers: Array  # (r, n): of a ≥ 0 on the face just tried; zero where a was free
    landed: Array  # (n,) bool: A is the minimum on that face


def ridge(xp: Namespace, like: Array) -> float:
    """Return the weight that keeps K positive definite under rounding, for any endmembers."""
    return 4 * epsilon(xp, like)


def quadratic(xp: Namespace, Y: Array, E: Array) -> Quadratic:
    """Form the normal equations about the mean endmember, scaled to unit trace.

    Sum-to-one makes the shift free, and it removes the large common part of the spectra.
    """
    r = E.shape[0]
    centre = xp.mean(E, axis=0)
    C = E - centre
    scale = xp.sum(C * C) + epsilon(xp, E) ** 2 * xp.sum(centre * centre) + TINY
    F = C / scale
    K = F @ C.T + (ridge(xp, E) * eye(xp, r, E) + 1 / r**2)
    return Quadratic(K, F @ Y.T - (F @ centre)[:, None], scale)


def solve_faces(xp: Namespace, K: Array, b: Array, free: Array) -> Array:
    """Solve  K a + ν 1 = b[:r],  1ᵀa = b[r]  for each pixel, on its free variables alone.

    `free` (r, n) is 1 for a free variable and 0 for one fixed at zero. Each pixel has q
    right-hand sides, b (r + 1, q, n), and the result stacks a and ν in the same way.

    This is Gaussian elimination with the pixels as the vector axis; a variable is left out by
    zeroing its pivot's reciprocal. On small systems that beats a batched solver several times.
    """
    r = K.shape[0]
    border = full(xp, 1, K, (r, 1))
    last = xp.concat([border.T, full(xp, 0, K, (1, 1))], axis=1)
    M = xp.concat([xp.concat([K, border], axis=1), last])[:, :, None]
    eliminated = []
    for j in range(r):
        row = M[0, 1:, :]
        reciprocal = free[j, :] / M[0, 0, :]
        factors, head = (row * reciprocal)[:, None, :], b[:1, ...]
        M = M[1:, 1:, :] - factors * row
        b = b[1:, ...] - factors * head
        eliminated.append((factors, head * reciprocal))
    x = b / M
    for factors, value in reversed(eliminated):
        x = xp.concat([value - xp.sum(factors * x, axis=0, keepdims=True), x])
    return x


def face_minimum(
    xp: Namespace, q: Quadratic, A: Array, free: Array, probes: Array | None = None
) -> tuple[Array, Array, Array | None]:
    """Minimise over each pixel's face, ignoring the bounds of the free variables.

    Returns the minimisers (r, n) and the multipliers of a ≥ 0 (r, n). The ridge in K pulls
    towards the current abundances A, and so vanishes at the solution. Given `probes` (r, n), also
    returns how the minimisers would change if the probes were added to c.
    """
    r, n = A.shape
    mask = xp.astype(free, A.dtype)
    c = q.c + ridge(xp, A) * A
    b = xp.concat([c, full(xp, 1, A, (1, n))])[:, None, :]
    if probes is not None:
        b = xp.concat([b, xp.concat([probes, full(xp, 0, A, (1, n))])[:, None, :]], axis=1)
    x = solve_faces(xp, q.K, b, mask)
    target = x[:r, 0, :]
    multipliers = (q.K @ target - c + x[r, 0, :]) * (1 - mask)
    return target, multipliers, None if probes is None else x[:r, 1, :]


def advance(xp: Namespace, A: Array, free: Array, target: Array, multipliers: Array) -> Pivot:
    """Move each pixel towards the minimum on its face, and update the face.

    A pixel that meets a bound on the way stops there and fixes that variable. One that arrives
    frees all variables with a negative multiplier. The objective never rises, so the method
    cannot cycle.

    For a cold start pass A = 0 with everything free: each step then has length zero and fixes
    all negative variables at once, until a face's minimum is feasible.
    """
    zero = full(xp, 0, A)
    excess = xp.minimum(target, zero)
    shortfall = excess / (A - excess + TINY)  # each variable allows a step of 1 + shortfall
    worst = xp.min(shortfall, axis=0)
    landed = worst == 0
    kept = (target > 0) | ((shortfall > worst) & free)
    A = xp.maximum(target + worst * (target - A), zero) * xp.astype(kept, A.dtype)
    return Pivot(A, kept | ((multipliers < 0) & landed), multipliers, landed)


def pivot(xp: Namespace, q: Quadratic, A: Array, free: Array) -> Pivot:
    """Make one step of the active-set method from A (r, n) on the faces `free` (r, n)."""
    target, multipliers, _ = face_minimum(xp, q, A, free)
    return advance(xp, A, free, target, multipliers)


def residuals(xp: Namespace, Y: Array, E: Array, A: Array) -> tuple[Array, Array]:
    """Return the residuals AᵀE − Y, (n, p), and their squared norms, (n,)."""
    R = A.T @ E - Y
    return R, xp.vecdot(R, R)

"""Exact abundances: an active-set method that pivots all pixels at once."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from funmix_core._base._typing import Array, Namespace
from funmix_core.kernels._arrays import TINY, device, epsilon, eye, full, inner, transposed

if TYPE_CHECKING:
    from funmix_backends import Backend

FEW = 6
"""Up to this many endmembers, trying every face is faster than pivoting."""


class Frame(NamedTuple):
    """The simplex and the pixels in an orthonormal basis of its plane, k = r − 1 wide.

    The origin is the mean endmember, and the unit is the endmembers' spread about it.
    """

    basis: Array  # (p, k)
    unit: Array  # ()
    V: Array  # (r, k): the vertices
    K: Array  # (r, r): V Vᵀ, made positive definite
    Z: Array  # (k, n): the pixels


class Pivot(NamedTuple):
    """The outcome of one pivot for each pixel."""

    A: Array  # (r, n)
    free: Array  # (r, n) bool: the face to try next
    multipliers: Array  # (r, n): of a ≥ 0 on the face just tried; zero where a was free
    landed: Array  # (n,) bool: A is the minimum on that face


def centred(xp: Namespace, E: Array) -> tuple[Array, Array, Array]:
    """Return the mean (p,) of E, its spread (), and E about the mean in units of the spread.

    Sum-to-one makes the shift free, and it removes the large common part of the spectra.
    """
    centre = xp.mean(E, axis=0)
    C = E - centre
    unit = xp.sqrt(inner(xp, C, C) + epsilon(xp, E) ** 2 * (centre @ centre) + TINY)
    return centre, unit, C / unit


def gram(xp: Namespace, V: Array) -> Array:
    """Return V Vᵀ (r, r) for centred rows of unit spread, positive definite under rounding.

    The constant has no effect on steps that sum to zero. The ridge shortens a step slightly, and
    leaves a solution where it is.
    """
    r = V.shape[0]
    return V @ V.T + (4 * epsilon(xp, V) * eye(xp, r, V) + 1 / r**2)


def frame(xp: Namespace, Y: Array, E: Array) -> Frame:
    """Reduce the pixels Y (n, p) to what their abundances on E (r, p) depend on.

    Gradients taken from these coordinates lose digits to the condition number of E, where the
    normal equations would lose them to its square.
    """
    centre, unit, C = centred(xp, E)
    basis = xp.linalg.qr(C[: max(E.shape[0] - 1, 1), :].T)[0]
    V, F = C @ basis, basis / unit
    return Frame(basis, unit, V, gram(xp, V), transposed(xp, Y @ F) - (centre @ F)[:, None])


def _bordered(xp: Namespace, K: Array) -> Array:
    """Return K (r, r) with a last row and column for the sum to one, (r + 1, r + 1)."""
    ones = full(xp, 1, K, (K.shape[0], 1))
    return xp.concat([xp.concat([K, ones], axis=1), xp.concat([ones, full(xp, 0, K, (1, 1))]).T])


def best_faces(backend: Backend, f: Frame) -> Array:
    """Find each pixel's optimal face (r, n) by trying all 2ʳ − 1 of them.

    On a given face, the free abundances and the multipliers of the others are linear in the pixel.
    The optimal face is the one on which none of them is negative.
    """
    xp, (r, k) = backend.xp, f.V.shape
    bits = xp.arange(r + 1, device=device(f.V))
    faces = (xp.arange(2**r + 1, 2 ** (r + 1), device=device(f.V))[:, None] >> bits) % 2 == 1
    identity = eye(xp, r + 1, f.V)
    systems = xp.where(faces[:, None, :], _bordered(xp, f.K), -identity)
    vertices = xp.concat([identity[:, :r] @ f.V, identity[:, r:]], axis=1)
    maps = backend.solve(systems, xp.broadcast_to(vertices, (2**r - 1, r + 1, k + 1)))
    # One refinement, with K as its factors, undoes the ridge and the squared condition number.
    free = maps[:, :r, :] * xp.astype(faces[:, :r, None], maps.dtype)
    unexplained = vertices @ (eye(xp, k + 1, maps) - vertices[:r, :].T @ free)
    constraints = xp.where(faces[:, None, :], _bordered(xp, f.K * 0), -identity)
    maps = maps + backend.solve(systems, unexplained - constraints @ maps)
    pixels = xp.concat([f.Z, xp.ones_like(f.Z[:1, :])])
    least = maps[:, 0, :] @ pixels
    for j in range(1, r):
        least = xp.minimum(least, maps[:, j, :] @ pixels)
    # This is argmax, which is slow along the first axis.
    best = xp.max(
        xp.astype(least == xp.max(least, axis=0), xp.uint8)
        * xp.arange(2**r - 1, dtype=xp.uint8, device=device(f.V))[:, None],
        axis=0,
    )
    return xp.take(faces.T[:r, :], xp.astype(best, bits.dtype), axis=1)


def solve_faces(backend: Backend, K: Array, b: Array, free: Array) -> Array:
    """Solve  K a + ν 1 = b[:r],  1ᵀa = b[r]  for each pixel, on its free variables alone.

    `free` (r, n) is 1 for a free variable and 0 for one fixed at zero. Each pixel has q
    right-hand sides, b (r + 1, q, n), and the result stacks a and ν in the same way.

    This is Gaussian elimination with the pixels as the vector axis; a variable is left out by
    zeroing its pivot's reciprocal. On a CPU that beats a batched solver several times, but it
    takes some operations for each variable, so the backend says up to which size it pays.
    """
    xp, r = backend.xp, K.shape[0]
    M = _bordered(xp, K)
    if r > backend.largest_unrolled:
        used = xp.concat([free, xp.ones_like(free[:1, :])]).T[:, :, None]
        systems = xp.where(used * used.mT > 0, M, eye(xp, r + 1, K))
        return xp.permute_dims(
            backend.solve(systems, xp.permute_dims(b, (2, 0, 1)) * used), (1, 2, 0)
        )
    # The matrix is symmetric, so it is held as strips of rows that start at the diagonal.
    height = 7 if r <= FEW else 4
    strips = [M[i : min(i + height, r + 1), i:, None] for i in range(0, r + 1, height)]
    eliminated, minus = [], -free
    for j in range(r):
        top, *strips = strips
        row, reciprocal = top[0, 1:, :], minus[j, :] / top[0, 0, :]
        factors, head = (row * reciprocal)[:, None, :], b[:1, ...]
        strips = [top[1:, 1:, :], *strips] if top.shape[0] > 1 else strips
        for i, strip in enumerate(strips):
            first = r - j - strip.shape[1]
            strips[i] = factors[first : first + strip.shape[0], ...] * row[first:, :]
            strips[i] += strip
        b = factors * head + b[1:, ...]
        eliminated.append((factors, head * reciprocal))
    x = b / strips[0]
    for factors, value in reversed(eliminated):
        x = xp.concat([xp.sum(factors * x, axis=0, keepdims=True) - value, x])
    return x


def face_minimum(
    backend: Backend, K: Array, descent: Array, A: Array, free: Array, probes: Array | None = None
) -> tuple[Array, Array, Array | None]:
    """Minimise over each pixel's face by a Newton step from A, where the gradient is −descent.

    Returns the minimisers, which may be negative, and the multipliers of a ≥ 0. Given `probes`,
    also returns how the minimisers would change if these were added to `descent`. All are (r, n).
    """
    xp = backend.xp
    r, mask = A.shape[0], xp.astype(free, A.dtype)
    # The multiplier of the sum absorbs a constant; a large one would swamp the step in rounding.
    descent = descent - xp.sum(descent * mask, axis=0) / xp.sum(mask, axis=0)
    missing = 1 - xp.sum(A, axis=0, keepdims=True)
    b = xp.concat([descent, missing])[:, None, :]
    if probes is not None:
        b = xp.concat([b, xp.concat([probes, xp.zeros_like(missing)])[:, None, :]], axis=1)
    x = solve_faces(backend, K, b, mask)
    step, nu = x[:r, 0, :], x[r, 0, :]
    multipliers = (K @ step - descent + nu) * (1 - mask)
    return A + step, multipliers, None if probes is None else x[:r, 1, :]


def descent(f: Frame, A: Array) -> Array:
    """Return minus the gradient (r, n) of each pixel's objective at A (r, n)."""
    return f.V @ (f.Z - f.V.T @ A)


def advance(xp: Namespace, A: Array, free: Array, target: Array, multipliers: Array) -> Pivot:
    """Move each pixel towards the minimum on its face, and update the face.

    A pixel that meets a bound on the way stops there and fixes that variable. One that arrives
    frees all variables with a negative multiplier. The objective never rises, so the method
    cannot cycle.

    For a cold start pass A = 0 with everything free: each step then has length zero and fixes
    all negative variables at once, until a face's minimum is feasible.
    """
    zero = full(xp, 0, A, (A.shape[1],))  # a row compares faster than a scalar
    excess = xp.maximum(-target, zero)
    overshoot = excess / (A + xp.astype(excess == 0, A.dtype))  # infinite from a bound
    worst = xp.max(overshoot, axis=0)
    landed = worst == 0
    kept = (target > 0) | ((overshoot < worst) & free)
    A = xp.maximum(A + (target - A) / (1 + worst), zero) * xp.astype(kept, A.dtype)
    return Pivot(A, kept | ((multipliers < 0) & landed), multipliers, landed)


def pivot(backend: Backend, f: Frame, A: Array, free: Array) -> Pivot:
    """Make one step of the active-set method from A (r, n) on the faces `free` (r, n)."""
    target, multipliers, _ = face_minimum(backend, f.K, descent(f, A), A, free)
    return advance(backend.xp, A, free, target, multipliers)


def residuals(backend: Backend, Y: Array, E: Array, A: Array) -> tuple[Array, Array]:
    """Return the residuals AᵀE − Y, (n, p), and their squared norms, (n,)."""
    R = A.T @ E - Y
    return R, backend.dot_rows(R, R)

"""Exact abundances: an active-set method that pivots all pixels at once."""

from __future__ import annotations

from functools import reduce
from operator import add
from typing import TYPE_CHECKING, NamedTuple

from funmix_core._base._typing import Array, Namespace
from funmix_core.kernels._arrays import TINY, device, epsilon, eye, full, inner, transposed

if TYPE_CHECKING:
    from funmix_backends import Backend

FEW = 6
"""Up to this many endmembers, trying every face is faster than pivoting."""

_HANDFUL = 64  # pixels up to which NumPy's batched solver was faster than elimination, at any r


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


def _tiles(backend: Backend, Y: Array) -> list[slice]:
    """Cut the rows of Y (n, p) into slices that stay in the cache."""
    n, p = Y.shape
    size = max(backend.cache_bytes * 8 // (backend.xp.finfo(Y.dtype).bits * p), 64)
    return [slice(start, min(start + size, n)) for start in range(0, n, size)]


def _joined(xp: Namespace, parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else xp.concat(parts)


def coordinates(backend: Backend, Y: Array, U: Array) -> Array:
    """Return (Y U)ᵀ, (k, n), for pixels Y (n, p) and a few axes U (p, k)."""
    parts = [Y[tile, :] @ U for tile in _tiles(backend, Y)]
    return transposed(backend.xp, _joined(backend.xp, parts))


def frame(backend: Backend, Y: Array, E: Array) -> Frame:
    """Reduce the pixels Y (n, p) to what their abundances on E (r, p) depend on.

    Gradients taken from these coordinates lose digits to the condition number of E, where the
    normal equations would lose them to its square.
    """
    xp = backend.xp
    centre, unit, C = centred(xp, E)
    basis = xp.linalg.qr(C[: max(E.shape[0] - 1, 1), :].T)[0]
    V, F = C @ basis, basis / unit
    Z = coordinates(backend, Y, F) - (centre @ F)[:, None]
    return Frame(basis, unit, V, gram(xp, V), Z)


def _bordered(xp: Namespace, K: Array) -> Array:
    """Return K (r, r) with a last row and column for the sum to one, (r + 1, r + 1)."""
    ones = full(xp, 1, K, (K.shape[0], 1))
    return xp.concat([xp.concat([K, ones], axis=1), xp.concat([ones, full(xp, 0, K, (1, 1))]).T])


def best_faces(backend: Backend, f: Frame) -> Array:
    """Find each pixel's optimal face by trying all 2ʳ − 1. Returns its abundances (r, n) there.

    On a given face, the free abundances and the multipliers of the others are linear in the pixel.
    The optimal face is the one on which none of them is negative. A `pivot` refines the result.
    """
    xp, (r, k) = backend.xp, f.V.shape
    bits = xp.arange(r + 1, device=device(f.V))
    faces = (xp.arange(2**r + 1, 2 ** (r + 1), device=device(f.V))[:, None] >> bits) % 2 == 1
    identity = eye(xp, r + 1, f.V)
    systems = xp.where(faces[:, None, :], _bordered(xp, f.K), -identity)
    vertices = xp.concat([identity[:, :r] @ f.V, identity[:, r:]], axis=1)
    maps = backend.solve(systems, xp.broadcast_to(vertices, (2**r - 1, r + 1, k + 1)))
    # One refinement, with K as its factors, undoes the ridge and the squared condition number.
    is_free = xp.astype(faces[:, :r, None], maps.dtype)
    free = maps[:, :r, :] * is_free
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
    maps = xp.permute_dims(maps[:, :r, :] * is_free, (2, 1, 0))
    A = xp.sum(xp.take(maps, xp.astype(best, bits.dtype), axis=2) * pixels[:, None, :], axis=0)
    return feasible(xp, A)


def feasible(xp: Namespace, A: Array) -> Array:
    """Return rough abundances A (r, n) cut off at zero, and scaled to sum to one."""
    zero = full(xp, 0, A, (A.shape[1],))  # a row compares faster than a scalar
    A = xp.maximum(A, zero)
    A = A + xp.astype(xp.max(A, axis=0) == 0, A.dtype)
    return A / xp.sum(A, axis=0)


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
    if r > backend.largest_unrolled or free.shape[1] <= _HANDFUL:
        used = xp.concat([free, xp.ones_like(free[:1, :])]).T[:, :, None] > 0
        x = backend.solve_among(M[None, ...], xp.permute_dims(b, (2, 0, 1)), used)
        return xp.permute_dims(x, (1, 2, 0))
    # The matrix is symmetric, so it is held as strips of rows that start at the diagonal.
    height = r + 1 if r <= FEW or free.shape[1] <= 4 * _HANDFUL else 4  # more strips, more calls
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


def residuals(Y: Array, E: Array, A: Array) -> Array:
    """Return the residuals AᵀE − Y, (n, p)."""
    R = A.T @ E
    R -= Y  # in place, which is faster where arrays can be changed
    return R


def squared_residuals(backend: Backend, Y: Array, E: Array, A: Array) -> Array:
    """Return the squared norms (n,) of the `residuals`."""
    parts = (residuals(Y[tile, :], E, A[:, tile]) for tile in _tiles(backend, Y))
    return _joined(backend.xp, [backend.dot_rows(R, R) for R in parts])


def misfit(backend: Backend, Y: Array, E: Array, A: Array, W: Array) -> tuple[Array, Array]:
    """Return W R, (r, p), and the squared norms (n,) of the `residuals` R.

    With W (r, n) the abundances times the pixels' weights, W R is the gradient in E.
    """
    products, squares = [], []
    for tile in _tiles(backend, Y):
        R = residuals(Y[tile, :], E, A[:, tile])
        products.append(W[:, tile] @ R)
        squares.append(backend.dot_rows(R, R))
    return reduce(add, products), _joined(backend.xp, squares)

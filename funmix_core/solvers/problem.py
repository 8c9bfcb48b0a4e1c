"""The objective that all the main methods share, in centred and scaled units."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from funmix_core._base._typing import Array, Namespace
from funmix_core.kernels import hull, start
from funmix_core.kernels._arrays import TINY, epsilon, full, inner

if TYPE_CHECKING:
    from funmix_backends import Backend


class Problem(NamedTuple):
    """Minimise  Σᵢ (wᵢ/2)‖yᵢ − Eᵀaᵢ‖² + cost·‖B‖₁ + (pull/2)‖E‖² + ⟨tilt, E⟩.

    Here E = B D − offset, and each aᵢ is on the simplex. The rows of B are on the simplex if
    `cost` is None, and in [0, 1] otherwise. The objective times ``count * scale**2`` is the one
    in the user's units.
    """

    Y: Array  # (n, p), about the mean pixel
    w: Array  # (n,), summing to one
    D: Array  # (m, p)
    offset: Array  # (p,); zero for convex weights, where D is centred instead
    cost: Array | None  # ()
    pull: Array  # ()
    tilt: Array  # (p,) or (r, p)
    energy: Array  # (): the objective at E = 0
    count: Array  # (): the number of pixels that Y stands for
    scale: Array  # ()
    pinned: Array | None = None  # (r, 1) bool: rows of B that the default solver leaves alone
    level: Array | None = None  # (): a constant that `penalty` adds

    def endmembers(self, B: Array) -> Array:
        """Return E (r, p) for the weights B (r, m)."""
        return B @ self.D if self.cost is None else B @ self.D - self.offset

    def objective(self, xp: Namespace, B: Array, E: Array, GE: Array, H: Array) -> Array:
        """Return the objective from G E and H, where G = A Aᵀ and H = A Y."""
        value = self.energy + inner(xp, (GE + self.pull * E) / 2 - H + self.tilt, E)
        return value if self.cost is None else value + self.cost * xp.sum(B)

    def penalty(self, xp: Namespace, B: Array, E: Array) -> Array:
        """Return all of the objective but the squared residuals."""
        value = inner(xp, self.pull / 2 * E + self.tilt, E)
        value = value if self.level is None else value + self.level
        return value if self.cost is None else value + self.cost * xp.sum(B)

    def floor(self, xp: Namespace, objective: Array) -> Array:
        """Return the objective, or a floor where the fit is nearly perfect."""
        return xp.maximum(objective, 1e-4 * self.energy + 1e-6)

    def relative(self, xp: Namespace, change: Array, objective: Array) -> Array:
        """Divide a change by the `floor` of the objective."""
        return change / self.floor(xp, objective)


def pose(
    backend: Backend,
    Y: Array,
    counts: Array,
    D: Array,
    sparsity: float | None,
    shrinkage: float,
    mean: Array | None = None,
) -> Problem:
    """Centre and scale a problem, so that no later step depends on the units of the data.

    Pixel i of Y (n, p) stands for ``counts[i]`` pixels of the scene. `mean` (p,) is the scene's
    mean pixel, if it differs from the weighted mean of Y.
    """
    xp = backend.xp
    count = xp.sum(counts)
    w = counts / count
    mean = w @ Y if mean is None else mean
    centred = D - mean
    size = xp.mean(xp.sum(centred * centred, axis=1)) + epsilon(xp, D) * xp.sum(mean * mean)
    scale = xp.sqrt(size + TINY)
    Y = Y - mean
    Y /= scale  # in place, which is faster where arrays can be changed
    zeros = xp.zeros_like(mean)
    convex = sparsity is None
    return Problem(
        Y=Y,
        w=w,
        D=(centred if convex else D) / scale,
        offset=zeros if convex else mean / scale,
        cost=None if sparsity is None else sparsity / scale / scale / count,
        pull=xp.zeros_like(scale) + shrinkage,
        tilt=zeros,
        energy=xp.sum(w * backend.dot_rows(Y, Y)) / 2,
        count=count,
        scale=scale,
    )


def project(
    backend: Backend, problem: Problem, B: Array, targets: Array, *, rounds: int, slots: int
) -> Array:
    """Move feasible weights B (r, m) towards the feasible endmembers nearest to `targets`."""
    xp, r = backend.xp, B.shape[0]
    # Among the many box weights with the same endmembers, the l1 term picks the cheapest.
    cost = None if problem.cost is None else problem.cost * full(xp, r, B, (r, 1))

    def descend(B: Array) -> Array:
        gradient = problem.endmembers(B) - targets
        return hull.approach(backend, B, problem.D, gradient, cost, slots, 3)

    return backend.repeat(rounds, descend, B)


def nearest_weights(backend: Backend, problem: Problem, targets: Array, *, rounds: int) -> Array:
    """Return sparse weights (r, m) whose endmembers lie near the `targets` (r, p)."""
    B = start.nearest_atoms(backend.xp, problem.D - problem.offset, targets)
    return project(backend, problem, B, targets, rounds=rounds, slots=16)


def outline(
    backend: Backend, problem: Problem, *, r: int, size: int
) -> tuple[Array, Problem, Array]:
    """Return the deterministic start (r, m), the problem on at most `size` pixels, and a pull.

    The start is the data's corners on their r − 1 principal axes, projected on the library. The
    pixels are drawn by their distance from the mean on those axes, so a rare material stays in.
    Under the pull, the simplex's size would cost as much as the misfit along the next axis, which
    is little where that is only noise.
    """
    xp, Y, w = backend.xp, problem.Y, problem.w
    U, Z = start.components(backend, Y, w, min(r, Y.shape[1]))
    misfit, k = (Z[-1, :] * Z[-1, :]) @ w, max(r - 1, 1)
    U, Z = U[:, :k], Z[:k, :]
    B = nearest_weights(backend, problem, start.corners(backend, Z, w, r) @ U.T, rounds=6)
    E = problem.endmembers(B)
    if Y.shape[0] > size:
        distance = xp.mean(Z * Z / ((Z * Z) @ w + TINY)[:, None], axis=0)
        index, w = start.thinning(xp, w, 1 + distance, size)
        problem = problem._replace(Y=xp.take(Y, index, axis=0), w=w / xp.sum(w))
    return B, problem, misfit / (inner(xp, E, E) + misfit + TINY)


def initial_weights(backend: Backend, problem: Problem, *, r: int) -> Array:
    """Return the start of `outline` alone."""
    B, _, _ = outline(backend, problem, r=r, size=problem.Y.shape[0])
    return B

"""Non-negative fits of unit-norm pixels on a whole library, in a metric that the scene sets."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from funmix_core._base._typing import Array, Namespace
from funmix_core.kernels import admm
from funmix_core.kernels._arrays import TINY, eye, full

if TYPE_CHECKING:
    from funmix_backends import Backend


class Factor(NamedTuple):
    """The minimiser of  ½‖Wᵀ(y − Dᵀx)‖² + (μ/2)‖x − z‖²,  as  x = (I − Q Qᵀ) z + data y."""

    Q: Array  # (m, p)
    data: Array  # (m, p)
    mu: Array  # ()


def unit_rows(backend: Backend, X: Array) -> tuple[Array, Array]:
    """Return the rows of X (k, p) at unit norm, and their norms (k,). Rows of zeros stay."""
    norms = backend.xp.sqrt(backend.dot_rows(X, X))
    return X / (norms + backend.xp.astype(norms == 0, X.dtype))[:, None], norms


def factor(xp: Namespace, D: Array, W: Array, classes: int) -> Factor:
    """Factor the fit on the atoms D (m, p) under the whitening W (p, p).

    QR keeps this accurate in float32, where D W Wᵀ Dᵀ + μ I could not be inverted.
    """
    (m, p), atoms = D.shape, D @ W
    # A pixel holds few classes, however many there are. And among many similar atoms, a weak
    # penalty would leave the steps far from the bounds.
    mu = 0.15 * xp.sqrt(xp.sum(atoms * atoms) / min(classes, 6) * max(m / 100, 1))
    both = xp.linalg.qr(xp.concat([atoms, xp.sqrt(mu) * eye(xp, p, D)]))[0]
    Q = both[:m, :]
    return Factor(Q, Q @ (W @ both[m:, :]).T / xp.sqrt(mu), mu)


def damped(f: Factor, X: Array) -> Array:
    """Return (D W Wᵀ Dᵀ + μ I)⁻¹ X for X (m, k)."""
    return (X - f.Q @ (f.Q.T @ X)) / f.mu


def iterate(backend: Backend, f: Factor, constant: Array, V: Array, steps: int) -> Array:
    """Take ADMM steps on V (m, n), whose positive part is the fit."""
    m, p = f.Q.shape
    if m > 2 * p:
        return admm.relaxed(backend, f.Q, constant, V, steps, factored=True)
    return admm.relaxed(backend, eye(backend.xp, m, V) - f.Q @ f.Q.T, constant, V, steps)


def whitening(xp: Namespace, errors: Array, floor: Array) -> Array:
    """Return W (p, p) that whitens the covariance  errorsᵀ errors + floor I,  for errors (k, p)."""
    k, p = errors.shape
    root = xp.sqrt(floor)
    return xp.linalg.qr(xp.concat([errors, root * eye(xp, p, errors)]))[0][k:, :] / root


def albedo(xp: Namespace, Y: Array) -> Array:
    """Turn reflectance into single-scattering albedo, in which a powder's grains mix linearly.

    This inverts Hapke's  y = w / (1 + 2 √(1 − w))²,  for isotropic grains lit and seen from above.
    """
    Y = xp.minimum(xp.maximum(Y, full(xp, 0, Y)), full(xp, 1, Y))
    return 1 - ((xp.sqrt(1 + 3 * Y) - 2 * Y) / (1 + 4 * Y)) ** 2


def reflectance(xp: Namespace, w: Array) -> Array:
    """Undo `albedo`."""
    return w / (1 + 2 * xp.sqrt(xp.maximum(1 - w, full(xp, TINY, w)))) ** 2

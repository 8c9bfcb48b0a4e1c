"""The fraction of each class, where each pixel may use any atom and any amount of shade.

`calibrate` learns from a sample how the library errs on the scene, and `estimate` then treats each
pixel alone, in a fixed number of steps. Pixels and atoms have unit norm throughout, so darkening a
pixel changes nothing but its brightness.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from funmix_core._base._typing import Array, Namespace
from funmix_core.kernels import cone, start
from funmix_core.kernels._arrays import TINY, eye, full, one_hot

if TYPE_CHECKING:
    from funmix_backends import Backend

_STEPS, _ROUNDS, _MORE = 50, 3, 20  # ADMM steps at first, rounds under the prior, steps in each
_ERROR = 0.005  # of a unit pixel, before the scene is seen
_HIDDEN = 0.1  # over the number of bands: the error that atoms absorb, leaving no residual
_FLOOR = 0.05  # the share of the residual's power that every band is given as its own noise
_DRIFT, _REACH = 10, 0.15  # smooth errors of gain: their power over the misfit's; width in spectra
_MISFIT = 0.005  # the smooth residual at which the library counts as half trustworthy
_RARITY, _TRACE = 0.01, 0.1  # the weight of the prior against rare classes; the share it fades at
_PURITY, _HABIT = 8, 0.02  # the power of a fraction that marks a pure pixel; the library's vote


class Model(NamedTuple):
    """A library as calibrated on a scene."""

    D: Array  # (m, p), unit norm
    members: Array  # (c, m): one where an atom is of a class
    weights: Array  # (m,): what a unit of each atom's signal counts for in a fraction
    areas: Array  # (m,): the reciprocal of its norm
    W: Array  # (p, p): whitens the errors, and leaves the sample's residuals a mean square of one
    rarity: Array  # (c, 1): the prior's weight against a trace of each class
    Q: Array  # the three fields of a `cone.Factor`
    data: Array
    mu: Array


def _model(xp: Namespace, D: Array, members: Array, *others: Array) -> Model:
    return Model._make([D, members, *others, *cone.factor(xp, D, others[2], members.shape[0])])


def _unit(backend: Backend, Y: Array, intimate: bool) -> tuple[Array, Array]:
    return cone.unit_rows(backend, cone.albedo(backend.xp, Y) if intimate else Y)


def _fit(backend: Backend, model: Model, Y: Array, rounds: int, steps: int = _STEPS) -> Array:
    """Return the coefficients (m, n) of unit pixels Y (n, p).

    The prior is  Σ rarity · log(fraction + trace).  Each round takes its tangent as a linear cost.
    """
    xp, f = backend.xp, cone.Factor(*model[-3:])
    constant, zero = f.data @ Y.T, full(xp, 0, Y, (Y.shape[0],))
    V = cone.iterate(backend, f, constant, xp.zeros_like(constant), steps)
    if rounds:
        counted = model.members * model.weights
        response = cone.damped(f, counted.T)

        def reweight(V: Array) -> Array:
            F, total = _shares(xp, counted @ xp.maximum(V, zero))
            cost = model.rarity / (F + _TRACE)
            cost = (cost - xp.sum(cost * F, axis=0)) / xp.maximum(total, zero + 0.01)
            return cone.iterate(backend, f, constant - response @ cost, V, _MORE)

        V = backend.repeat(rounds, reweight, V)
    return xp.maximum(V, zero)


def _shares(xp: Namespace, amounts: Array) -> tuple[Array, Array]:
    """Divide amounts (c, n) by their totals (n,). A pixel that nothing fits gets equal shares."""
    amounts = amounts + TINY
    total = xp.sum(amounts, axis=0)
    return amounts / total, total


def _plain(backend: Backend, D: Array, members: Array, intimate: bool) -> Model:
    """Return the model that knows nothing of the scene."""
    xp, (D, norms) = backend.xp, _unit(backend, D, intimate)
    W = eye(xp, D.shape[1], D) / _ERROR
    return _model(xp, D, members, 1 / norms, 1 / norms, W, xp.zeros_like(members[:, :1]))


def misfit(backend: Backend, Y: Array, D: Array, members: Array, *, intimate: bool) -> Array:
    """Return the geometric mean of the pixels' squared relative residuals, in reflectance."""
    xp, model = backend.xp, _plain(backend, D, members, intimate)
    units, norms = _unit(backend, Y, intimate)
    R = _residual(xp, Y, _fit(backend, model, units, 0, 2 * _STEPS).T @ model.D, norms, intimate)
    return xp.exp(xp.mean(xp.log(backend.dot_rows(R, R) / backend.dot_rows(Y, Y) + 1e-6)))


def _residual(xp: Namespace, Y: Array, fitted: Array, norms: Array, intimate: bool) -> Array:
    fitted = fitted * norms[:, None]
    return Y - (cone.reflectance(xp, fitted) if intimate else fitted)


def _errors(backend: Backend, Y: Array, R: Array) -> tuple[Array, Array]:
    """Return the whitening for pixels Y (n, p) with residuals R, and the library's doubt in [0, 1].

    The residual shows only the errors that no atom could absorb. Errors of calibration, air and
    angle are smooth gains, which atoms absorb all too well, so such gains are added to the
    covariance in proportion to the misfit: the part of the residual that is not white noise.
    """
    xp, (n, p) = backend.xp, Y.shape
    squares = backend.dot_rows(R, R) + 1e-12
    # Clouds and saturated pixels must not set the metric.
    R = R / xp.sqrt(n + n * squares / (30 * xp.exp(xp.mean(xp.log(squares)))))[:, None]
    smooth = xp.maximum(xp.sum(R[:, 1:] * R[:, :-1]), full(xp, 0, Y))
    hidden = (_HIDDEN / p) ** 2
    errors = xp.concat([R, xp.sqrt(_DRIFT * smooth) * _gains(backend, Y)])
    W = cone.whitening(xp, errors, hidden / p + _FLOOR * (xp.sum(R * R) + hidden))
    white = R @ W
    power = xp.sum(white * white) + hidden / p * xp.sum(W * W)
    return W / xp.sqrt(power), smooth / (smooth + _MISFIT**2)


def _gains(backend: Backend, Y: Array) -> Array:
    """Return rows (k, p) whose covariance is that of the pixels Y (n, p) times smooth gains."""
    xp, (n, p) = backend.xp, Y.shape
    U = start.principal_axes(backend, Y.T @ Y, min(4, p))
    shapes = U * xp.sqrt(xp.sum((Y @ U) ** 2, axis=0) / n)
    place, centres = (xp.cumulative_sum(full(xp, 1, Y, (k,))) for k in (p, 15))
    bumps = xp.exp(-(((place / p - (centres[:, None] - 3) / 10) / _REACH) ** 2))
    bumps = bumps / xp.sqrt(xp.sum(bumps * bumps, axis=0))
    return xp.reshape(shapes.T[:, None, :] * bumps, (-1, p))


def calibrate(backend: Backend, Y: Array, D: Array, members: Array, *, intimate: bool) -> Model:
    """Adapt the library D (m, p), of the classes `members` (c, m), to some pixels Y (n, p)."""
    xp, (Y, _), c = backend.xp, _unit(backend, Y, intimate), members.shape[0]
    model = _plain(backend, D, members, intimate)
    D, areas = model.D, model.areas
    W, doubt = _errors(backend, Y, Y - _fit(backend, model, Y, 0, 2 * _STEPS).T @ D)

    # Area is signal over an atom's norm, which inflates the errors of dark atoms. So as far as the
    # library is in doubt, fractions go halfway from shares of the area to shares of the signal.
    logs = xp.log(areas) * (1 - doubt / 2)
    weights = xp.exp(logs - xp.mean(logs))
    X = _fit(backend, _model(xp, D, members, weights, areas, W, model.rarity), Y, 0)
    F, _ = _shares(xp, (members * weights) @ X)

    # A class that is seldom a large part of any pixel is seldom a small part either.
    prevalence = c * xp.sum(F * F, axis=1, keepdims=True) / xp.sum(F * F) + 0.01
    rarity = _RARITY * xp.maximum(prevalence**-0.5 - 1, full(xp, 0, Y))

    # Each class gains one atom: the mean of the pixels that it explains as well as all classes do.
    own = X * (members.T @ one_hot(xp, xp.argmax(F, axis=0), c, Y).T)
    pixels, fit, alone = Y @ W, X.T @ (D @ W), own.T @ (D @ W)
    alone = (
        alone * (backend.dot_rows(alone, pixels) / (backend.dot_rows(alone, alone) + TINY))[:, None]
    )
    best, only = (backend.dot_rows(pixels - x, pixels - x) + TINY for x in (fit, alone))
    votes = (
        doubt * F**_PURITY * xp.minimum(best / only, full(xp, 1, Y)) ** 2 / (1 + (best / 10) ** 2)
    )
    habit = _HABIT * members / xp.sum(members, axis=1, keepdims=True)
    new, norms = cone.unit_rows(backend, votes @ Y + habit @ D)
    weights, areas = (
        xp.concat([x, (votes @ (x @ X) + habit @ x) / norms]) for x in (weights, areas)
    )
    D, members = xp.concat([D, new]), xp.concat([members, eye(xp, c, Y)], axis=1)
    return _model(xp, D, members, weights, areas, W, rarity)


def estimate(backend: Backend, Y: Array, *arrays: Array, intimate: bool) -> tuple[Array, None]:
    """Return the fractions, their uncertainty, the brightness and the RMSE, (2 c + 2, n)."""
    xp, model = backend.xp, Model(*arrays)
    units, norms = _unit(backend, Y, intimate)
    X, counted = _fit(backend, model, units, _ROUNDS), model.members * model.weights
    F, total = _shares(xp, counted @ X)
    fitted = X.T @ model.D
    R, white = _residual(xp, Y, fitted, norms, intimate), (units - fitted) @ model.W

    # The variance that the residual implies, were it to lie along the library. The simplex bounds
    # that, most tightly near a fraction of zero or one.
    leverage = xp.sum(counted * cone.damped(cone.Factor(*model[-3:]), counted.T).T, axis=1)
    free = 0.15 * leverage[:, None] * (backend.dot_rows(white, white) + 0.1) / (total**2 + 1e-6)
    bounded = 0.3 * (F + 0.02) * (1.02 - F)
    uncertainty = xp.sqrt(free * bounded / (free + bounded))
    rmse = xp.sqrt(backend.dot_rows(R, R) / Y.shape[1])
    return xp.concat([F, uncertainty, xp.stack([model.areas @ X * norms, rmse])]), None

"""The solver of SUnSAL, CLSUnSAL and both stages of MUA."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple

from funmix_core._base._typing import Array
from funmix_core.baselines._steps import regression
from funmix_core.baselines._steps.regression import Regression, squares
from funmix_core.kernels._arrays import TINY, full

if TYPE_CHECKING:
    from funmix_backends import Backend

_STEPS = 10
_RELAXATION = 1.8
_FIT = 1e-4  # the weight of the primal residual's effect on the fit
_SETTLING = 50  # iterations after which μ changes ever less, so that convergence is assured


class Problem(NamedTuple):
    """A regression with the further term (pull/2)‖X − anchor‖², unless those are None."""

    data: Regression
    anchor: Array | None = None  # (n, m)
    pull: Array | None = None  # (), in the user's units


class State(NamedTuple):
    """The iterate of `Convex`."""

    V: Array  # (n, m): Z + L
    Z: Array  # (n, m), non-negative
    mu: Array  # ()
    age: Array  # (): iterations so far
    objective: Array  # ()
    stationarity: Array  # ()


@dataclass(frozen=True, kw_only=True)
class Convex:
    """Over-relaxed ADMM for X ≥ 0 with an l1 penalty or, if `grouped`, one on each atom's norm.

    An iteration is ten steps, after which μ moves to balance the relative primal residual
    ‖X − Z‖/‖Z‖ against the relative dual one, ‖change of Z‖/‖L‖. Stationarity is the sum of
    their squares, the first with a term for ‖(X − Z) D‖² over the objective.
    """

    grouped: bool = False
    sum_to_one: bool = False

    _check_every: ClassVar[int] = 1

    def _init(self, backend: Backend, problem: Problem) -> State:
        xp, (Y, D, *_) = backend.xp, problem.data
        Z = full(xp, 0, D, (Y.shape[0], D.shape[0])) if problem.anchor is None else problem.anchor
        zero = full(xp, 0, D)
        return State(Z, Z, zero + 0.02, zero, zero, zero + 1)

    def _step(self, backend: Backend, problem: Problem, state: State) -> State:
        xp, (data, anchor, pull), mu = backend.xp, problem, state.mu
        zero, threshold = full(xp, 0, mu), data.cost / mu
        if pull is None:
            factor = regression.ridge_map(xp, data, mu, sum_to_one=self.sum_to_one)
        else:  # two quadratic pulls are one, towards their weighted mean
            pull = pull / data.unit
            K, C = regression.ridge_map(xp, data, mu + pull)
            factor = K * (mu / (mu + pull)), C + anchor @ (K * (pull / (mu + pull)))

        def prox(V: Array) -> Array:
            if self.sum_to_one:  # the l1 norm is constant on the simplex
                return xp.maximum(V, zero)
            if not self.grouped:
                return xp.maximum(V - threshold, zero)
            Z = xp.maximum(V, zero)
            norms = xp.sqrt(xp.sum(Z * Z, axis=0))
            return Z * (xp.maximum(norms - threshold, zero) / (norms + TINY))

        V, Z, gap, change = regression.iterate(
            backend, factor, prox, state.V, state.Z, _STEPS, _RELAXATION
        )
        answer = abundances(backend, Z, solver=self)
        gap = gap + (Z - answer) if self.sum_to_one else gap
        penalty = xp.sum(xp.sqrt(xp.sum(Z * Z, axis=0)) if self.grouped else answer)
        objective = regression.misfit(xp, data, answer) + data.cost * penalty
        if pull is not None:
            objective = objective + pull / 2 * squares(xp, Z - anchor)

        L, size = V - Z, regression.magnitude(xp, data, Z)
        # Among many similar atoms, gaps that are each negligible can add up to a poor fit.
        spoilage = squares(xp, gap @ data.D) / (objective + 1e-4 * size)
        primal = squares(xp, gap) / size + _FIT * spoilage
        dual = squares(xp, change) / (squares(xp, L) + 1e-2 * size)
        factor_of_mu = _clamp(backend, ((primal + TINY) / (dual + TINY)) ** 0.25, 0.5, 2)
        damping = 1 / (1 + (state.age / _SETTLING) ** 4)
        balanced = _clamp(backend, mu * factor_of_mu**damping, 1e-7, 1e4)
        return State(Z + L * (mu / balanced), Z, balanced, state.age + 1, objective, primal + dual)


def abundances(backend: Backend, Z: Array, *, solver: Convex) -> Array:
    """Return the feasible abundances (n, m) that a state's Z stands for."""
    xp = backend.xp
    if not solver.sum_to_one:
        return Z
    Z = Z + xp.astype(xp.all(Z == 0, axis=1, keepdims=True), Z.dtype)
    return Z / xp.sum(Z, axis=1, keepdims=True)


def _clamp(backend: Backend, x: Array, low: float, high: float) -> Array:
    xp = backend.xp
    return xp.minimum(xp.maximum(x, full(xp, low, x)), full(xp, high, x))

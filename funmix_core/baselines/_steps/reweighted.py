"""The solver of S2WSU."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple

from funmix_core._base._typing import Array, Namespace
from funmix_core.baselines._steps import regression
from funmix_core.baselines._steps.regression import Regression
from funmix_core.kernels._arrays import TINY, full

if TYPE_CHECKING:
    from funmix_backends import Backend

_STEPS = 5
_MU = 0.01  # of an atom's mean squared norm: about the authors' 0.5 on AVIRIS reflectance
_OFFSET = 0.01


class Problem(NamedTuple):
    """A regression on a grid of pixels, in C order. Those left out are zero."""

    data: Regression
    present: Array  # (h, w, 1): one where a pixel is used, else zero


class State(NamedTuple):
    """The iterate of `Reweighted`."""

    Z: Array  # (n, m): the sparse copy of X
    V: Array  # (n, m): Z plus its multiplier
    W: Array  # (n, m): the non-negative copy of X plus its multiplier
    K: Array  # (m, m), constant: with C, the factored update of X
    C: Array  # (n, m), constant
    objective: Array  # ()
    stationarity: Array  # ()


def neighbour_sum(xp: Namespace, X: Array) -> Array:
    """Sum X (h, w, m) over each pixel's eight neighbours, each divided by its distance."""
    row, column = xp.zeros_like(X[:1, ...]), xp.zeros_like(X[:, :1, :])
    padded = xp.concat([column, X, column], axis=1)
    beside = padded[:, :-2, :] + padded[:, 2:, :]
    padded = xp.concat([row, X + beside * math.sqrt(0.5), row], axis=0)
    return beside + padded[:-2, ...] + padded[2:, ...]


def weights(xp: Namespace, X: Array, present: Array) -> Array:
    """Return the l1 weights (n, m) for abundances X (n, m) that are zero at absent pixels."""
    maps = xp.reshape(X, (*present.shape[:2], X.shape[1]))
    means = neighbour_sum(xp, maps) / (neighbour_sum(xp, present) + TINY)
    norms = xp.sqrt(xp.sum(X * X, axis=0)) + 1e-12
    return 1 / (norms * (_OFFSET + xp.abs(xp.reshape(means, X.shape))))


@dataclass(frozen=True)
class Reweighted:
    """Each iteration sets the l1 weights from the iterate, and takes five ADMM steps.

    Sparsity and X ≥ 0 each have a copy of X, as the authors have it::

        X = argmin ½‖Y − X D‖² + μ‖X − (2 Z − V + |W|)/2‖²
        V += X − Z;   Z = soft(V, λ weights/μ);   W = X + min(W, 0)

    The weights come from V, the abundances before thresholding, so that an atom which was set to
    zero can return. Stationarity is the squared relative change of Z.
    """

    _check_every: ClassVar[int] = 1

    def _init(self, backend: Backend, problem: Problem) -> State:
        xp = backend.xp
        K, C = regression.ridge_map(xp, problem.data, 2 * _MU)
        return State(C, C, C, K / 2, C, full(xp, 0, C), full(xp, 1, C))

    def _step(self, backend: Backend, problem: Problem, state: State) -> State:
        xp, data, K, C = backend.xp, problem.data, state.K, state.C
        zero = full(xp, 0, C)
        high = data.cost / _MU * weights(xp, state.V, problem.present)
        low = -high

        def step(copies: tuple[Array, ...]) -> tuple[Array, ...]:
            Z, V, W = copies
            L = V - Z
            X = (Z - L + xp.abs(W)) @ K + C
            V = X + L
            return V - xp.minimum(xp.maximum(V, low), high), V, X + xp.minimum(W, zero)

        Z, V, W = backend.repeat(_STEPS, step, tuple(state[:3]))
        X = xp.maximum(Z, zero)
        objective = regression.misfit(xp, data, X) + _MU * xp.sum(backend.dot_rows(high, X))
        change = regression.squares(xp, Z - state.Z) / regression.magnitude(xp, data, Z)
        return State(Z, V, W, K, C, objective, change)


def abundances(backend: Backend, state: State) -> Array:
    """Return the non-negative abundances (n, m) that a state stands for."""
    return backend.xp.maximum(state.Z, full(backend.xp, 0, state.Z))

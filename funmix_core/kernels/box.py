"""Small dense quadratic problems with bounds, by a fixed number of active-set pivots."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

from funmix_core._base._typing import Array
from funmix_core.kernels._arrays import device, epsilon, full

if TYPE_CHECKING:
    from funmix_backends import Backend

_STEP_LENGTHS = 6  # that the projected search tries, zero among them; chosen by trial
_MARGIN = 64  # machine epsilons, by which a comparison is kept safe from rounding


class _Iterate(NamedTuple):
    x: Array  # (..., 1, s)
    gradient: Array  # (..., 1, s)
    entered: Array  # (..., 1, s) bool: freed by the last pivot, and moved away from its bound
    all_entered: Array  # (..., 1, 1) bool: that is true of all which the last pivot freed


def minimise(
    backend: Backend, Q: Array, g: Array, x: Array, groups: Array, *, capped: bool, pivots: int
) -> Array:
    """Lower  gᵀδ + ½ δᵀQ δ  subject to  x + δ ≥ 0,  and  x + δ ≤ 1  if `capped`.

    Each pivot has three parts.

    1. In each group, it frees the variable at a bound whose gradient points inwards most steeply.
       If the last pivot freed some that then did not move inwards, it frees only the others of
       those again.
    2. It computes the Newton step on the free variables.
    3. It makes a projected search: it tries several lengths of that step, from the first bound
       that is met up to the whole step, cuts each off at the bounds, and takes the lowest.

    So the objective never rises, and many variables can reach their bounds in one pivot.

    Parameters
    ----------
    backend : Backend
    Q : (..., s, s) array
        Positive definite. It is one problem, or has one leading axis of independent ones.
    g, x : (..., 1, s) array
    groups : (..., c, s) array
        1 for the variables of each group, and 0 for the others. A variable that is in no group
        must have no gradient and no coupling with the others in Q, and then stays as it is.
    capped : bool
    pivots : int

    Returns
    -------
    (..., 1, s) array
        x + δ.
    """
    xp = backend.xp
    margin = _MARGIN * epsilon(xp, x)
    zero = full(xp, 0, x)
    just_over_one = full(xp, 1 + margin, x)
    nearly_groups = (1 - margin) * groups
    half_Q = Q / 2

    # If the first bound is met at the length 1 / overshoot, then the lengths to try are
    # overshoot ** powers: from just past that bound up to one in equal ratios, and zero.
    # The first must pass the bound by more than rounding, even if the overshoot is near one.
    last = _STEP_LENGTHS - 1
    lowest = (math.sqrt(epsilon(xp, x)) - 1) * last / (last - 1)
    powers = xp.linspace(0, lowest, _STEP_LENGTHS, dtype=x.dtype, device=device(x))[:, None]
    powers = xp.where(powers < -1, full(xp, -math.inf, x), powers)
    columns = xp.arange(x.shape[-1], device=device(x))
    batch = () if Q.ndim == 2 else (xp.arange(Q.shape[0], device=device(x))[:, None, None],)

    def pivot(iterate: _Iterate) -> _Iterate:
        x, gradient, entered, all_entered = iterate
        inside = x > 0
        inward_slope = gradient
        if capped:
            inward_slope = xp.where(inside, -gradient, gradient)
            to_cap = x - 1
            inside = inside & (x < 1)
        slopes = xp.where(inside, zero, inward_slope)
        least = xp.min(slopes * groups, axis=-1, keepdims=True)
        entering = xp.where(all_entered, slopes < least.mT @ nearly_groups, entered)

        d = _solve_free(backend, Q, gradient, inside | entering)  # minus the Newton step

        distance = xp.where(d > 0, x, to_cap) if capped else x  # to the bound, with the sign of d
        can_move = distance != 0 if capped else inside
        overshoot = xp.max(xp.where(can_move, d / distance, zero), axis=-1, keepdims=True)
        steps = xp.minimum(xp.maximum(overshoot, just_over_one) ** powers * d, x)
        if capped:
            steps = xp.maximum(steps, to_cap)
        changes = xp.sum(steps * (steps @ half_Q - gradient), axis=-1, keepdims=True)
        step = steps[(*batch, xp.argmin(changes, axis=-2, keepdims=True), columns)]

        # For a variable that has left its bound already, the sign of d can be mere rounding.
        entered = entering & (can_move if capped else d < x)
        all_entered = xp.all(entered == entering, axis=-1, keepdims=True)
        return _Iterate(x - step, gradient - step @ Q, entered, all_entered)

    first = _Iterate(x, g, entered=x < 0, all_entered=x[..., :1] >= 0)
    return backend.repeat(pivots, pivot, first).x


def _solve_free(backend: Backend, Q: Array, g: Array, free: Array) -> Array:
    """Solve  Q d = g  for the `free` entries of d (..., 1, s). The others are zero."""
    if Q.ndim == 3:
        return backend.solve_among(Q, g.mT, free.mT).mT
    return backend.solve_among(Q[None, ...], g[..., None], free[..., None])[..., 0]

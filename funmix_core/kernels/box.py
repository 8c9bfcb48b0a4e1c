"""Small dense quadratic problems with bounds, by a fixed number of active-set pivots."""

from __future__ import annotations

from typing import TYPE_CHECKING

from funmix_core._base._typing import Array
from funmix_core.kernels._arrays import TINY, device, epsilon, full

if TYPE_CHECKING:
    from funmix_backends import Backend


def minimise(
    backend: Backend, Q: Array, g: Array, w: Array, groups: Array, *, capped: bool, pivots: int
) -> Array:
    """Lower  gᵀδ + ½ δᵀQ δ  subject to  w + δ ≥ 0,  and  w + δ ≤ 1  if `capped`.

    A pivot frees the steepest bound variable of each group, and takes a Newton step on the free
    ones. It follows that step as far as the first bound, or further and cut off at the bounds,
    whichever is lowest. So the objective never rises, and many variables can leave at once.

    Parameters
    ----------
    backend : Backend
    Q : (b, s, s) array
        Positive definite, for each of b problems.
    g, w : (b, 1, s) array
    groups : (b, c, s) bool array
        The variables of each group. One that is in no group stays as it is.
    capped : bool
    pivots : int

    Returns
    -------
    (b, 1, s) array
        w + δ.
    """
    xp = backend.xp
    zero, one = full(xp, 0, w), full(xp, 1, w)
    # The lengths to try: none, and from just past the first bound up to one in equal ratios.
    numbers = xp.arange(6, device=device(w))
    grades = xp.astype(numbers, w.dtype)[:, None]
    powers = (grades - 5) / 4
    factors = xp.where(grades == 1, one + 4 * epsilon(xp, w), xp.minimum(grades, one))
    below = full(xp, -TINY, w)
    movable = xp.any(groups, axis=1, keepdims=True)

    def pivot(point: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        w, g, inward, all_inward = point
        bound, slope = w == 0, g
        if capped:
            bound, slope = bound | (w == 1), xp.where(bound, g, -g)
        slopes = xp.where(groups & bound, slope, one)
        steepest = slopes == xp.minimum(xp.min(slopes, axis=2, keepdims=True), below)
        # If some that entered last time had to be held at their bound, the rest try without them.
        entering = xp.where(all_inward, xp.any(steepest, axis=1, keepdims=True), inward)
        free = xp.where(bound, entering, movable)

        d = backend.solve_among(Q, g.mT, free.mT).mT  # minus the step
        room = xp.where(d > 0, w, w - 1) if capped else w
        held = room == 0 if capped else bound
        overshoot = xp.maximum(xp.max(xp.where(held, zero, d / room), axis=2, keepdims=True), one)
        trials = xp.maximum(w - overshoot**powers * factors * d, zero)
        trials = xp.minimum(trials, one) if capped else trials
        steps = trials - w
        slopes = g + steps @ Q
        best = xp.argmin(xp.sum(steps * (g + slopes), axis=2, keepdims=True), axis=1, keepdims=True)
        choice = xp.astype(best == numbers, w.dtype)
        inward = entering & (~held if capped else d < 0)
        all_inward = xp.all(inward == entering, axis=2, keepdims=True)
        return choice @ trials, choice @ slopes, inward, all_inward

    return backend.repeat(pivots, pivot, (w, g, w < 0, w[:, :, :1] >= 0))[0]

"""The kernels that `fcls` applies to a block of pixels, with and without derivatives."""

from typing import Any

from funmix_backends import Backend
from funmix_backends._registry import register
from funmix_core._base._typing import Array
from funmix_core.solvers.abundances import attach_derivative, solve_abundances


def eager_layer(
    backend: Backend, Y: Array, E: Array, *, differentiable: bool, **limits: Any
) -> tuple[Array, Array]:
    """Return `solve_abundances`, with the derivatives in Y (n, p) and E (r, p) if asked for."""
    A, pending = solve_abundances(backend, backend.detach(Y), backend.detach(E), **limits)
    return attach_derivative(backend, Y, E, A) if differentiable else A, pending


def traced_layer(backend: Backend, Y: Array, E: Array, **limits: Any) -> tuple[Array, None]:
    """Return the abundances (r, n) inside a trace.

    They always get their derivatives, since a trace may be differentiated after it is recorded.
    """
    A = backend._run_rowwise(fcls_rows, Y, E, E.shape[0], **limits).T
    return attach_derivative(backend, Y, E, A), None


@register
def fcls_rows(backend: Backend, Y: Array, E: Array, **limits: Any) -> Array:
    """Return the abundances as rows (n, r)."""
    return solve_abundances(backend, Y, E, **limits)[0].T

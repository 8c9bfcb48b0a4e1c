"""Where a call works and where its results go: the choice of backends, and of the dtype."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

from funmix_backends import Backend, backend_of, get_backend
from funmix_core._base import _checks
from funmix_core._call._options import Options


class Placement(NamedTuple):
    """The backends of a call."""

    working: Backend
    output: Backend
    is_traced: bool
    differentiable: bool  # whether the method supports gradients, and an input may ask for them


def place(
    image: Any, spectra: Any, valid: Any, options: Options, *, differentiable: bool, traceable: bool
) -> Placement:
    """Choose the backends for the arrays of a call, which have no labels.

    The results go where the image is. But an input that is traced, or that asks for a gradient,
    draws the work and the results to its own library, since neither survives a conversion.
    """
    inputs = [(_owner(x), x) for x in (image, spectra, valid)]
    tracing: list[Backend] = []
    tracking: list[Backend] = []
    for owner, array in inputs:
        if owner and (traced := owner._for_trace(array)):
            tracing.append(traced)
        elif owner and differentiable and owner.tracks_gradient(array):
            tracking.append(owner)
    if tracing and not traceable:
        raise TypeError(
            "this function reads values to decide when to stop, so it cannot be traced; inside "
            "jit, vmap or torch.func use funmix_core.fcls, Unmixing.apply or funmix_core.Stepper"
        )
    bound = tracing + tracking
    output = inputs[0][0] or get_backend("numpy")
    if tracing or (tracking and tracking[0].xp is not output.xp):
        output = bound[0]
    working = _working_backend(output, options, is_traced=bool(tracing))

    if libraries := {owner.name for owner in bound if owner.xp is not output.xp}:
        raise ValueError(
            f"gradients and traces cannot pass between {output.name} and {libraries.pop()}; give "
            "all the arrays to one of them, or detach some"
        )
    if bound and working.xp is not output.xp:
        raise ValueError(
            f"gradients and traces cannot pass through backend={options.backend!r}; "
            "leave backend unset, or detach the inputs"
        )
    if bound and _checks.is_dask(image):
        raise ValueError(
            "gradients and traces cannot pass through a Dask array; compute the image first, or "
            "detach the other inputs"
        )
    return Placement(working, output, bool(tracing), differentiable and bool(bound))


def working_dtype(dtype: Any, image: Any, placement: Placement) -> str:
    """Return the dtype that was asked for, or else float32 unless the image's is wider."""
    backend, output = placement.working, placement.output
    if dtype is None:
        is_wide = _checks.dtype_name(image.dtype) in ("float64", "float128", "longdouble")
        # The results may be drawn to a library that has no float64, though the image's has.
        name = "float64" if is_wide and output.has_float64 else "float32"
    else:
        name = _checks.choice("dtype", _checks.dtype_name(dtype), ("float32", "float64"))
    if name == "float64" and not (backend.can_compute(name) and output.has_float64):
        unable = output if backend.can_compute(name) else backend
        raise ValueError(
            f"dtype float64 is not available on backend {unable.name!r}, device {unable.device}; "
            "pass dtype='float32', or enable float64 there (jax_enable_x64 for JAX)"
        )
    return name


def _owner(array: Any) -> Backend | None:
    return None if array is None or _checks.is_dask(array) else backend_of(array)


def _working_backend(output: Backend, options: Options, *, is_traced: bool) -> Backend:
    """Return the backend and device that the options name, or else those of the results."""
    if options.backend is not None and options.backend != output.name:
        backend = get_backend(options.backend, options.device)
    elif options.device is None or is_traced:  # a trace stays on the device of its inputs
        backend = output
    else:
        backend = output.on(options.device)
    return replace(backend, compiled=True) if options.compile else backend

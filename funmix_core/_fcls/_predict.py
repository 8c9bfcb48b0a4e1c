"""A whole call for given endmembers, which `fcls`, results and estimators share."""

from typing import Any

from funmix_backends._dynamo import inside_graph
from funmix_core._base import _checks
from funmix_core._base._messages import ConvergenceWarning, warn
from funmix_core._base._typing import Array
from funmix_core._call._call import open_call
from funmix_core._call._labels._arguments import Fitted
from funmix_core._call._labels._bands import BandLabels
from funmix_core._call._options import Options
from funmix_core._fcls._layer import eager_layer, traced_layer
from funmix_core._scene._scene import PixelFunction
from funmix_core.solvers.abundances import values_per_pixel


@inside_graph
def abundances_of(
    image: Array,
    endmembers: Array,
    valid: Array | None,
    /,
    *,
    fitted_bands: BandLabels | None = None,
    **keywords: Any,
) -> Array:
    """Return the abundances (..., r). The `keywords` are those of `Options`.

    If the endmembers are those of a result, `fitted_bands` are its band labels, of which there may
    be none. Such endmembers are not normalised again.
    """
    options = Options(valid=valid, **keywords)
    with open_call(
        image,
        endmembers,
        "endmembers",
        options,
        differentiable=True,
        traceable=True,
        fitted=None if fitted_bands is None else Fitted(endmembers, fitted_bands),
        allow_empty=True,
        passes=1,
    ) as call:
        scene = call.scene
        r = call.spectra.shape[0]
        remedy = "for a whole library use fasun, or baselines.sunsal with sum_to_one=True"
        _checks.size("endmembers", r, remedy, _checks.MAX_ENDMEMBERS)
        scene.check_map_size("values in the abundances", r)
        settings: dict[str, Any] = {"tol": options.tol, "max_iter": options.max_iter}
        if not scene.is_traced:
            settings["differentiable"] = call.differentiable
        layer: Any = traced_layer if scene.is_traced else eager_layer
        function = PixelFunction(layer, (call.spectra,), settings, (r,), values_per_pixel(r))
        (abundances,), statistics, unsolved = scene.map(
            function, with_statistics=True, detach=not call.differentiable
        )
        if statistics is not None:
            call.check_image(statistics)
        if unsolved:
            warn(f"{unsolved} pixels did not converge; raise max_iter or tol", ConvergenceWarning)
        return call.to_output(abundances, "pixel", "endmember", named="endmember")

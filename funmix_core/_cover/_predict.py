"""The pass over an image that makes the maps, for both `cover` and `Cover.apply`."""

import numpy as np

from funmix_backends import move
from funmix_core._base._typing import Array
from funmix_core._call._call import Call
from funmix_core._cover._kernels.fractions import CoverModel, estimate
from funmix_core._scene._scene import PixelFunction

# The size of a block of pixels is set by how many values `estimate` holds for each at one time.
# These are rough counts of its arrays of atoms × pixels, and later of centres × pixels.
_VALUES_PER_ATOM = 8
_VALUES_PER_CENTRE = 2


def predict_maps(
    call: Call, model: CoverModel, classes: np.ndarray, intimate: bool, *, check_image: bool
) -> dict[str, Array]:
    """Return the maps of a `Cover` by name.

    With `check_image`, the same pass gathers the image's statistics, and the usual warnings about
    its values are given.
    """
    scene = call.scene
    map_widths = (len(classes), len(classes), 1, 1, 1)
    scene.check_map_size("values in the maps", sum(map_widths))
    arrays = tuple(move(x, call.backend, scene.dtype) for x in model if x is not None)
    values_per_pixel = max(
        _VALUES_PER_ATOM * len(model.atoms), _VALUES_PER_CENTRE * len(model.regression_centres)
    )
    function = PixelFunction(estimate, arrays, {"intimate": intimate}, map_widths, values_per_pixel)
    maps, statistics, _ = scene.map(function, with_statistics=check_image)

    if statistics:
        call.check_image(statistics)
    fractions, uncertainty, brightness, rmse, unmodelled = maps
    return {
        "fractions": call.to_output(fractions, "pixel", "class", classes=classes),
        "uncertainty": call.to_output(uncertainty, "pixel", "class", classes=classes),
        "brightness": call.to_output(brightness[..., 0], "pixel"),
        "rmse": call.to_output(rmse[..., 0], "pixel"),
        "unmodelled": call.to_output(unmodelled[..., 0], "pixel"),
    }

"""A product's own flags: its clouds, and the pixels that hold no sound measurement."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._base._checks import listing
from ..._call._labels._band_names import band_key
from .._arrays._lazy import LazyArray
from .._arrays._pixels import sample
from .._arrays._views import Flags, Masked, Stack
from .._files import Request
from .._records import Image, advice, decision


class Mask(NamedTuple):
    """A named layer of flags: of clouds, or else of fill, saturation and defects."""

    name: str
    flags: Flags
    clouds: bool = True


def standard_masks(name: str, data: LazyArray, bands: Sequence[str], layer: int = 0) -> list[Mask]:
    """Interpret a layer that has the name of one of Sentinel-2's or Landsat's."""

    def mask(clouds: bool, values: Sequence[int] = (), bits: int = 0) -> Mask:
        return Mask(name, Flags(data, values, bits, (layer,)), clouds)

    if name.upper() == "SCL":  # cloud shadow, two of cloud, cirrus; fill, saturated or defective
        return [mask(True, (3, 8, 9, 10)), mask(False, (0, 1))]
    if name.upper() == "QA_PIXEL":  # dilated cloud, cirrus, cloud, shadow; fill
        return [mask(True, bits=0b11110), mask(False, bits=1)]
    if name.upper() == "QA_RADSAT":  # bit k for band k + 1, 9 for dropped, 11 for hidden by terrain
        saturated = sum(1 << k for k in range(7) if f"B{k + 1}" in map(band_key, bands))
        return [mask(False, bits=saturated | 1 << 9 | 1 << 11)]
    return []


def with_masks(image: Image, find: Callable[[], list[Mask]], request: Request) -> Image:
    """Make no-data of what the masks that `find` opens flag, and record it."""
    data, masks, notes = image.data, [], []
    # A mask that is damaged or does not fit must not bar the way that is advised around it.
    with suppress(*((ValueError, OSError) if request.keep_clouds else ())):
        found = [mask for mask in find() if not (mask.clouds and request.keep_clouds)]
        for name, flags, _ in found:
            if flags.shape[:2] != data.shape[:2]:
                raise ValueError(
                    f"its mask {name} has {flags.shape[:2]} pixels, and the image "
                    f"{data.shape[:2]}; put the scene's own mask there, or {advice('keep_clouds')}"
                )
        masks = found

    def effect(clouds: bool) -> tuple[str, float]:
        some = [mask for mask in masks if mask.clouds == clouds]
        share = sample(Stack([mask.flags for mask in some])).any(axis=1).mean() if some else 0.0
        return listing(mask.name for mask in some), share

    message = "The product's cloud mask is not there, so clouds are kept."
    if request.keep_clouds:
        message = "The product's cloud mask is not used, as asked."
    elif (cloudy := effect(True))[0]:
        message = "The cloud mask ({}) makes no-data of {:.1%} of the pixels.".format(*cloudy)
    notes.append(decision("clouds", message, "keep_clouds"))
    if (unsound := effect(False))[1]:
        message = "Fill, saturation or defects ({}) make no-data of {:.1%} of the pixels."
        notes.append(decision("quality flags", message.format(*unsound), "nodata"))
    if masks:
        data = Masked(data, Stack([mask.flags for mask in masks]))
    return replace(image, data=data, decisions=(*image.decisions, *notes))


def with_own_layers(image: Image, request: Request) -> Image:
    """Apply the quality layers that a stack has among its bands, unless empty or rescaled."""
    names, data = image.band_names or (), image.data
    masks = list[Mask]()
    for k, name in enumerate(names if isinstance(data, LazyArray) and len(names) > 1 else ()):
        if found := standard_masks(name, data, names, k):
            codes = np.nan_to_num(sample(data)[:, k])
            masks += found if codes.any() and not np.any(codes % 1) else []
    return with_masks(image, lambda: masks, request) if masks else image

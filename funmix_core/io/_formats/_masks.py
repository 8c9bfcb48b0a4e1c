"""Apply a product's own masks."""

from dataclasses import replace

from ..._base._checks import listing
from .._arrays._pixels import sample
from .._arrays._views import Flags, Masked, Stack
from .._files import Request
from .._records import Image, advice, decision


def mask_clouds(image: Image, masks: dict[str, Flags], request: Request) -> Image:
    """Make no-data of what a product's own masks flag, and record it. The keys name the masks."""
    data, message = image.data, "The product's cloud mask is not there, so clouds are kept."
    if request.keep_clouds:
        message = "The product's cloud mask is not used, as asked."
    elif masks:
        for name, mask in masks.items():
            if mask.shape[:2] != data.shape[:2]:
                raise ValueError(
                    f"its mask {name} has {mask.shape[:2]} pixels, and the image {data.shape[:2]}; "
                    f"put the scene's own mask there, or {advice('keep_clouds')}"
                )
        flags = Stack(list(masks.values()))
        data, share = Masked(data, flags), sample(flags).any(axis=1).mean()
        message = f"The cloud mask ({listing(masks)}) makes no-data of {share:.1%} of the pixels."
    note = decision("clouds", message, "keep_clouds")
    return replace(image, data=data, decisions=(*image.decisions, note))

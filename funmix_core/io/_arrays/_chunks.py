"""How to cut an image so that its file is read in long runs and no tile is unpacked twice."""

from typing import Any

from ._lazy import Folded, LazyArray, Stored
from ._pixels import Reflectance

_OVERSIZE = 4  # a tile may be this much larger than a chunk should be, and still be kept whole


def chunk_shape(image: Any, pixels: int) -> tuple[int, ...]:
    """Return the pixel axes of chunks of about `pixels` pixels."""
    data = image.data if isinstance(image, Reflectance) else image
    pixels = max(1, pixels)
    if data.ndim == 2:
        return (min(pixels, len(data)),)
    by_columns = isinstance(data, Folded) and data.by_columns
    by_columns |= isinstance(data, Stored) and data.axes[0] > data.axes[1]
    slow, fast = data.shape[1::-1] if by_columns else data.shape[:2]
    tile = data.tile if isinstance(data, LazyArray) else (1, 1)
    height, width = tile[::-1] if by_columns else tile
    height = min(height, max(1, _OVERSIZE * pixels // width))
    across = min(fast, width * max(1, pixels // (height * width)))
    down = min(slow, height * max(1, pixels // (height * across)))
    return (across, down) if by_columns else (down, across)

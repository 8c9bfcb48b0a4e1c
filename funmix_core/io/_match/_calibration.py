"""The scale and the offset that make reflectance of an image: given, declared or guessed."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._call._labels._sensors import SATELLITES, SENTINEL_2, has_centres
from .._metadata._units import USUAL, bright_level, given_scale, infer_scale, scale_decision
from .._records import Decision, Image, advice, decision, spelled


def calibration(
    image: Image,
    kept: NDArray[Any],
    pixels: NDArray[Any],
    given: float | None,
    given_offset: float | None,
    library: NDArray[Any] | None,
    notes: list[Decision],
) -> tuple[Any, Any]:
    """Return `scale` and `offset` of the kept bands, judging by their valid `pixels` (n, q)."""
    if given_offset is not None and not np.isfinite(given_offset):
        raise ValueError(f"{spelled('image_offset')} must be a number, not {given_offset}")
    if image.radiance and given is None:
        said = (note["message"] for note in image.decisions if note["topic"] == "image level")
        raise ValueError(
            f"{next(said, 'The image holds radiance.')[:-1].replace('The', 'the', 1)}; give the "
            f"product of reflectance, or {advice('image_scale')} to use it all the same"
        )
    scale: Any = 1.0 if image.scale is None else image.scale[kept]
    offset: Any = 0.0 if image.offset is None else image.offset[kept]
    offset = offset if given_offset is None else given_offset
    counts: Any = 0.0
    if np.abs(offset).max() > 1:  # that is no reflectance, so it goes with the stored values
        counts, offset = offset * (scale if given_offset is None else 1), 0.0
        pixels = pixels + counts
    if given is not None:
        scale, reason = given_scale(given, bright_level(pixels), "image")
    elif np.all(scale == 1):
        whole = bool(np.all(pixels == np.round(pixels)))
        scale, reason = infer_scale(bright_level(pixels), "image", integers=whole)
        if scale > 100 and given_offset != 0:
            stated = np.any(counts) or np.any(offset)
            centres = None if stated or image.wavelengths is None else image.wavelengths[kept]
            _check_dark_end(pixels / scale, centres, library)
    elif not np.isfinite(scale).all():
        raise ValueError(f"a band's gain is zero or missing; {advice('image_scale')}")
    else:
        level, reason = bright_level(pixels / scale + offset), "as the file declares"
        if not 0.001 <= level <= 2:
            raise ValueError(
                f"the image's declared scale gives values near {level:.4g}, which is not "
                f"reflectance; convert it to reflectance, or {advice('image_scale')}"
            )
        if np.ptp(scale) > 0:
            reason = "on average, by the scale that the file declares for each band"
    notes.append(scale_decision("image", float(np.mean(scale)), reason))
    offset = offset + counts / scale
    if np.any(offset) or given_offset is not None:
        amount = f"{np.mean(offset):g}" + (" on average" if np.ptp(offset) > 0 else "")
        why = "as the file declares" if given_offset is None else "as asked"
        notes.append(decision("image offset", f"Then {amount} is added, {why}.", "image_offset"))
    return scale, offset


def _check_dark_end(values: NDArray[Any], centres: Any, library: NDArray[Any] | None) -> None:
    """Refuse a guessed scale under which nothing in the scene is dark, or much is negative."""
    dark, low = np.percentile(values, [0.1, 25])
    lifted = dark > 0.6
    if centres is not None and library is not None and 3 < centres.size <= len(SENTINEL_2.numbered):
        # Sentinel-2's offset is too small to be sure of, but for a library that goes darker.
        near = has_centres(centres[centres < 2e3], 0.003, SATELLITES)
        lifted |= near and dark > 0.095 and dark - library.min() > 0.08
    if lifted or low < -0.2:
        raise ValueError(
            f"as reflectance times 10000, the image's darkest values would be near {dark:.2f}, so "
            f"it may have an offset that it does not declare; {advice('image_scale')} and "
            f"{spelled('image_offset')}, which is 0 if it has none: {USUAL}"
        )

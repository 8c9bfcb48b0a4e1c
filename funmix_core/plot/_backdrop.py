"""The scene in colour and a scale bar, by which a reader finds their way on the maps."""

import math
from typing import Any, NamedTuple

import numpy as np

from funmix_core._base import _checks

_RED_GREEN_BLUE = np.array([650, 555, 470])  # nm
_NEAR = 80  # nm within which a band still looks like that colour
_GAMMA = 0.6  # brightens the dark end, where most land lies


class Backdrop(NamedTuple):
    """The scene, for `overview` to draw beside its maps.

    Attributes
    ----------
    colours : (rows, cols, 3) array_like
        The bands to show as red, green and blue, at any resolution; see `colour_bands`.
    width : float, optional
        The metres across the scene, for a scale bar; see ``gis.ground_width``.
    caption : str
    """

    colours: Any
    width: float | None = None
    caption: str = "Scene"

    def __repr__(self) -> str:
        shape = tuple(np.shape(self.colours))
        return f"Backdrop(colours={shape}, width={self.width}, caption={self.caption!r})"


def colour_bands(wavelengths: Any) -> list[int]:
    """Choose the bands to show as red, green and blue.

    Parameters
    ----------
    wavelengths : (p,) array_like
        Band centres in nm, or any rising numbers.

    Returns
    -------
    list of int
        Three indices: true colour if the bands allow it, and otherwise spread over them.
    """
    centres = np.asarray(wavelengths, float)
    apart = np.abs(centres[:, None] - _RED_GREEN_BLUE)
    if (apart.min(axis=0) <= _NEAR).all():
        return apart.argmin(axis=0).tolist()
    return np.argsort(centres)[(np.array([0.85, 0.5, 0.15]) * len(centres)).astype(int)].tolist()


def show_scene(axes: Any, backdrop: Backdrop) -> None:
    """Draw the colours, with one stretch for all three so that hues stay true."""
    values = np.asarray(_checks.on_host(_checks.as_array("colours", backdrop.colours)), "float32")
    if values.ndim != 3 or values.shape[-1] != 3:
        raise ValueError(f"a backdrop's colours must be (rows, cols, 3); got {values.shape}")
    seen = np.isfinite(values).all(axis=-1)
    some = values[seen][:: 1 + seen.size // 10**5]
    low, high = np.percentile(some, [0.5, 98]) if some.size else (0, 1)
    shown = np.clip((np.nan_to_num(values) - low) / ((high - low) or 1), 0, 1) ** _GAMMA
    picture = np.where(seen[..., None], (255 * shown).astype(np.uint8), np.uint8(204))
    axes.set(xticks=[], yticks=[])
    axes.imshow(picture, aspect="auto", interpolation="nearest")
    scale_bar(axes, backdrop)


def scale_bar(axes: Any, backdrop: Backdrop | None) -> None:
    """Put a bar of a round length, about a quarter of the width, in a map's lower left corner."""
    if backdrop is None or not backdrop.width:
        return
    power = 10.0 ** math.floor(math.log10(backdrop.width / 3))
    metres = max(step * power for step in (1, 2, 5) if step * power <= backdrop.width / 3)
    ends, place = (0.05, 0.05 + metres / backdrop.width), {"transform": axes.transAxes}
    for colour, thickness in (("white", 5), ("black", 2.5)):
        axes.plot(ends, (0.05, 0.05), c=colour, lw=thickness, solid_capstyle="butt", **place)
    axes.annotate(
        f"{metres / 1000:g} km" if metres >= 1000 else f"{metres:g} m",
        (0.05, 0.05),
        (1.5, 6),
        xycoords="axes fraction",
        textcoords="offset points",
        size=8,
        bbox={"facecolor": "white", "edgecolor": "none", "pad": 1.2},
    )

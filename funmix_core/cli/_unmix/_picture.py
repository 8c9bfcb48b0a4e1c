"""The pages that the command draws."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from funmix_core import gis, plot
from funmix_core.io import Image, Matched


def write_overview(path: Path, *drawn: Any, **options: Any) -> None:
    """Draw a page from the maps that were noted, with no further pass over the scene."""
    write(path, lambda: plot.overview(*drawn, **options))


def write(path: Path, draw: Callable[[], Any]) -> None:
    """Draw a figure and save it."""
    with warnings.catch_warnings():
        # A name in a script that the font lacks is still whole in the other files.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        draw().savefig(path, dpi="figure")


def colour_bands(matched: Matched) -> list[int]:
    """Return the matched image's bands to show as red, green and blue."""
    count = len(matched.bands)
    return plot.colour_bands(
        np.arange(count) / count if matched.wavelengths is None else matched.wavelengths
    )


def backdrop(image: Image, matched: Matched, preview: plot.Preview) -> plot.Backdrop:
    """Return the scene in the colours that were noted."""
    bands = colour_bands(matched)
    caption = "Scene, bands " + ", ".join(map(str, matched.bands[bands] + 1))
    if matched.wavelengths is not None:
        caption = "Scene at {:.0f}, {:.0f}, {:.0f} nm".format(*matched.wavelengths[bands])
    return plot.Backdrop(preview.maps["colours"], gis.ground_width(image), caption)

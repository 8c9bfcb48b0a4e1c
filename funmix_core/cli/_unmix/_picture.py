"""The pages that the command draws."""

import warnings
from pathlib import Path
from typing import Any

from funmix_core import plot


def write_overview(path: Path, *drawn: Any, **options: Any) -> None:
    """Draw a page from the maps that were noted, with no further pass over the scene."""
    with warnings.catch_warnings():
        # A name in a script that the font lacks is still whole in the other files.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        plot.overview(*drawn, **options).savefig(path, dpi="figure")

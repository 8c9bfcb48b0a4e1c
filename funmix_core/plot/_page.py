"""A figure that grows downwards, laid out in inches."""

import bisect
from collections.abc import Sequence
from typing import Any

from funmix_core._base._extras import require
from funmix_core.plot._backdrop import Backdrop

_MARGIN = 0.25
INK = "0.15"


class Page:
    """Places are measured from the left margin and from the top of the current section."""

    def __init__(self, width: float = 12.0, backdrop: Backdrop | None = None) -> None:
        self.backdrop = backdrop
        self.figure = require("matplotlib.figure", "plot").Figure(dpi=150, facecolor="white")
        self.width = width - 2 * _MARGIN
        self._top = _MARGIN
        self._axes: list[tuple[Any, tuple[float, float, float, float]]] = []
        self._texts: list[tuple[Any, float, float]] = []

    def axes(self, left: float, top: float, width: float, height: float, **options: Any) -> Any:
        """Add axes with a light frame."""
        axes = self.figure.add_axes((0, 0, 1, 1), facecolor="white", **options)
        axes.tick_params(which="both", labelsize=8, color="0.6", labelcolor=INK)
        axes.spines[:].set(color="0.6", linewidth=0.6)
        self._axes.append((axes, (_MARGIN + left, self._top + top, width, height)))
        return axes

    def heading(self, text: str, note: str = "", size: float = 12) -> None:
        """Add a line of bold text, with a note at its right."""
        height = size / 72
        self._write(text, 0, height, size=size, weight="bold", color=INK)
        if note:
            self._write(note, self.width, height, size=9, ha="right", color="0.35")
        self.advance(height + 0.14)

    def advance(self, height: float) -> None:
        """Start the next section this much further down."""
        self._top += height

    def finish(self) -> Any:
        """Give the figure its size, and return it."""
        width, height = self.width + 2 * _MARGIN, self._top + _MARGIN / 2
        self.figure.set_size_inches(width, height)
        self.figure.set_layout_engine("none")
        for axes, (left, top, w, h) in self._axes:
            axes.set_position((left / width, 1 - (top + h) / height, w / width, h / height))
        for text, left, top in self._texts:
            text.set_position((left / width, 1 - top / height))
        return self.figure

    def _write(self, text: str, left: float, top: float, **style: Any) -> None:
        artist = self.figure.text(0, 0, text, **literal(**style))
        self._texts.append((artist, _MARGIN + left, self._top + top))


def literal(**style: Any) -> dict[str, Any]:
    """Return text properties under which ``$`` and the like are no markup."""
    return {"parse_math": False, "usetex": False, **style}


def fitted(parts: Sequence[str], inches: float, size: float, lines: int = 1) -> str:
    """Set text in so many lines of a width, breaking between its parts and cutting them short."""
    font = require("matplotlib.font_manager", "plot")
    face = font.get_font(font.findfont(font.FontProperties()))
    face.set_size(size, 720)

    def length(text: str) -> float:
        known = (c if face.get_char_index(ord(c)) else "M" for c in text)
        return sum(face.load_char(ord(c)).linearHoriAdvance for c in known) / 65536 / 720

    def cut(text: str) -> str:
        if length(text) <= inches:
            return text
        end = bisect.bisect(range(len(text)), inches, key=lambda n: length(text[:n] + "…"))
        return text[: max(end - 1, 1)].rstrip() + "…"

    pieces = parts[0].split(" ") if len(parts) == 1 else parts
    rows = [pieces[0]]
    for piece in pieces[1:]:
        if len(rows) == lines or length(f"{rows[-1]} {piece}") <= inches:
            rows[-1] += f" {piece}"
        else:
            rows.append(piece)
    return "\n".join(map(cut, rows))

"""The six methods that the paper compares FaSUn and SUnS with.

Each takes ``(image, library, ...)``. `sunaa` returns an `Unmixing`; the others return the
abundance of every atom, (..., m), and so hold arrays of pixels × atoms in memory.
"""

from funmix_core.baselines._mua import mua
from funmix_core.baselines._s2wsu import s2wsu
from funmix_core.baselines._sunaa import sunaa
from funmix_core.baselines._suncnn import suncnn
from funmix_core.baselines._sunsal import clsunsal, sunsal

__all__ = ["clsunsal", "mua", "s2wsu", "sunaa", "suncnn", "sunsal"]

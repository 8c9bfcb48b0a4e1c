"""Read scenes and spectral libraries from files, and bring the two onto the same bands.

Needs the ``io`` extra; its packages are imported when a file calls for them.

`_read` gives a path to one of `_formats`, which has `_guess` find what the file does not state,
and `_metadata` interpret what it does. The pixels become `_arrays`, and the outcome is one of
`_records`. `_match` takes an image and a library from there.
"""

import sys as _sys

from ._arrays import _lazy, _pixels, _raster, _views
from ._files import WrongKindError
from ._match import match
from ._read._image import read_image, read_series
from ._read._library import read_library
from ._records import Decision, Image, Library, Matched

__all__ = [
    "Decision",
    "Image",
    "Library",
    "Matched",
    "WrongKindError",
    "match",
    "read_image",
    "read_library",
    "read_series",
]

# Pickles name the module in which a class or function lay. These have moved since a release.
_MOVED = {"_lazy": _lazy, "_pixels": _pixels, "_raster": _raster, "_views": _views}
_MOVED |= dict.fromkeys(("_image", "_library"), _sys.modules[__name__])
_sys.modules.update({f"{__name__}.{old}": module for old, module in _MOVED.items()})

"""Read scenes and spectral libraries from files, and bring the two onto the same bands.

Needs the ``io`` extra; its packages are imported when a file calls for them.
"""

from ._image import read_image
from ._library import read_library
from ._match import match
from ._records import Decision, Image, Library, Matched

__all__ = ["Decision", "Image", "Library", "Matched", "match", "read_image", "read_library"]

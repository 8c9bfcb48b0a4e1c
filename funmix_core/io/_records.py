"""The records that reading and matching return."""

from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np
from numpy.typing import NDArray

from .._base import _messages
from .._base._extras import require
from ._arrays._chunks import chunk_shape
from ._arrays._pixels import sample

_SHOWN_CLASSES = 6  # A repr names up to this many, and only counts more.
_SHOWN_CRS = 30  # The characters of a CRS in a repr, since one without a code is long WKT.


class Decision(TypedDict):
    """One choice made on the user's behalf, as a plain dictionary that JSON can hold.

    Attributes
    ----------
    topic : str
        What was decided, such as ``"image scale"``.
    message : str
        One sentence that says what was done and why.
    keyword, flag : str
        The keyword argument and the command-line flag that override it.
    """

    topic: str
    message: str
    keyword: str
    flag: str


@dataclass(frozen=True, eq=False)
class Image:
    """A scene as its file stores it, with bands last.

    Attributes
    ----------
    data : array, shape (rows, cols, p) or (n, p)
        Stored values. A large file gives a picklable handle with ``shape``, ``dtype`` and
        ``ndim``, which reads only what is sliced from it. Pixels under a mask are NaN.
    wavelengths, widths : ndarray, shape (p,), or None
        Band centres and full widths at half maximum in nm, in the file's band order. A band
        that has no wavelength has NaN.
    bad_bands : ndarray of bool, shape (p,), or None
        True for the bands that the file marks as bad.
    nodata : float or None
        The stored value that the file declares as missing.
    scale, offset : ndarray, shape (p,), or None
        The declared calibration: the physical value is ``data / scale + offset``.
    crs : rasterio.crs.CRS or None
        Coordinate reference system.
    transform : affine.Affine or None
        Maps (column, row) to coordinates.
    units : str
        The unit that the file's wavelengths were read in.
    decisions : tuple of Decision
        What the reader had to choose.
    band_names : tuple of str, length p, or None
        What the file calls its bands.
    gcps : tuple of rasterio.control.GroundControlPoint, or None
        Ground control points in ``crs``, for a scene that has no transform.
    rpcs : rasterio.rpc.RPC or None
        Rational polynomial coefficients.
    radiance : bool
        Whether the file says that it holds radiance, which `match` refuses unless given a scale.
    """

    data: Any
    wavelengths: NDArray[Any] | None = None
    widths: NDArray[Any] | None = None
    bad_bands: NDArray[Any] | None = None
    nodata: float | None = None
    scale: NDArray[Any] | None = None
    offset: NDArray[Any] | None = None
    crs: Any = None
    transform: Any = None
    units: str = "nm"
    decisions: tuple[Decision, ...] = ()
    band_names: tuple[str, ...] | None = None
    gcps: tuple[Any, ...] | None = None
    rpcs: Any = None
    radiance: bool = False

    def __repr__(self) -> str:
        parts = [f"data={tuple(self.data.shape)} {self.data.dtype}", _span(self.wavelengths)]
        if self.crs:
            crs = str(self.crs)
            parts.append(crs if len(crs) <= _SHOWN_CRS else f"{crs[:_SHOWN_CRS]}...")
        return f"Image({', '.join(parts)})"

    def georeference(self) -> dict[str, Any]:
        """Return the keywords of ``rasterio.open`` that place a new raster as this image is.

        Returns
        -------
        dict
            ``crs`` with ``transform`` or ``gcps``, and ``rpcs`` if the image has them.
        """
        keywords = {"crs": self.crs, "transform": self.transform}
        if self.gcps and self.transform is None:
            keywords = {"crs": self.crs or require("rasterio", "io").CRS(), "gcps": list(self.gcps)}
        return keywords | ({"rpcs": self.rpcs} if self.rpcs else {})


@dataclass(frozen=True, eq=False)
class Library:
    """A set of named spectra.

    Attributes
    ----------
    spectra : ndarray, shape (m, p)
        Reflectance, with NaN for missing values.
    names : tuple of str, length m
        One name a spectrum; names may repeat.
    wavelengths : ndarray, shape (p,), or None
        Band centres in nm, in the file's band order.
    classes : tuple of str, length m, or None
        The material class of each spectrum.
    widths : ndarray, shape (p,), or None
        Full widths at half maximum in nm.
    bad_bands : ndarray of bool, shape (p,), or None
        True for the bands that the file marks as bad.
    scale : float
        What the stored values were divided by; NaN for a folder whose files differ in this.
    units : str
        The unit that the file's wavelengths were read in.
    decisions : tuple of Decision
        What the reader had to choose.
    band_names : tuple of str, length p, or None
        What the file calls its bands, such as ``"B8A"``.
    """

    spectra: NDArray[Any]
    names: tuple[str, ...]
    wavelengths: NDArray[Any] | None = None
    classes: tuple[str, ...] | None = None
    widths: NDArray[Any] | None = None
    bad_bands: NDArray[Any] | None = None
    scale: float = 1.0
    units: str = "nm"
    decisions: tuple[Decision, ...] = ()
    band_names: tuple[str, ...] | None = None

    def __repr__(self) -> str:
        labels = f"{_span(self.wavelengths)}, {_classes(self.classes)}"
        return f"Library(spectra={self.spectra.shape}, {labels})"


@dataclass(frozen=True, eq=False)
class Matched:
    """An image and a library as reflectance on the same q bands, ready to unmix.

    Attributes
    ----------
    image : float32 array, shape (rows, cols, q) or (n, q)
        Reflectance, NaN in every band of a no-data pixel. Lazy if the image's data is.
    library : float32 ndarray, shape (k, q)
        The kept atoms, with no missing values. With no library, k is 0.
    wavelengths : ndarray, shape (q,), or None
        Band centres in nm, ascending.
    bands : ndarray of int, shape (q,)
        Index of each kept band in the image.
    atoms : ndarray of int, shape (k,)
        Index of each kept atom in the library's ``spectra``.
    names : tuple of str, length k
        Names of the kept atoms.
    classes : tuple of str, length k, or None
        Classes of the kept atoms.
    decisions : tuple of Decision
        Every choice made, the readers' first.
    """

    image: Any
    library: NDArray[Any]
    wavelengths: NDArray[Any] | None
    bands: NDArray[Any]
    atoms: NDArray[Any]
    names: tuple[str, ...]
    classes: tuple[str, ...] | None
    decisions: tuple[Decision, ...]

    def __repr__(self) -> str:
        shapes = f"image={tuple(self.image.shape)}, library={self.library.shape}"
        return f"Matched({shapes}, {_span(self.wavelengths)}, {_classes(self.classes)})"

    def chunk_shape(self, pixels: int) -> tuple[int, ...]:
        """Return the shape of the chunks in which the image's file is read fastest.

        Parameters
        ----------
        pixels : int
            About how many pixels a chunk should hold.

        Returns
        -------
        tuple of int
            (rows, cols) of a chunk, or (n,) for a pixel list.
        """
        return chunk_shape(self.image, pixels)

    def sample(self) -> NDArray[Any]:
        """Return all pixels of a small image, and else about four million values spread over it.

        Returns
        -------
        ndarray, shape (n, q)
            Reflectance, with NaN at no-data pixels.
        """
        return sample(self.image)


def decision(topic: str, message: str, keyword: str) -> Decision:
    """Record a choice that `keyword` overrides."""
    # Both readers take `variable`, so the command tells the two apart by a prefix.
    name = f"{topic.split()[0]}_variable" if keyword == "variable" else keyword
    return Decision(topic=topic, message=message, keyword=keyword, flag=_flag(name))


def spelled(keyword: str, side: str = "") -> str:
    """Name an option: as a flag in the command, and else as keyword and flag."""
    name = f"{side}_{keyword}" if side else keyword
    return _messages.remedy(f"{keyword}= ({_flag(name)})", **{name: _flag(name)})


def advice(keyword: str, side: str = "") -> str:
    """Advise an override, for an error message."""
    return f"pass {spelled(keyword, side)}"


def decided(item: Image | Library, keyword: str) -> bool:
    """Tell whether the reader made a choice that `keyword` overrides."""
    return any(note["keyword"] == keyword for note in item.decisions)


def _span(wavelengths: NDArray[Any] | None) -> str:
    if wavelengths is None or np.isnan(wavelengths).all():
        return "no wavelengths"
    return f"{np.nanmin(wavelengths):.0f} to {np.nanmax(wavelengths):.0f} nm"


def _classes(classes: tuple[str, ...] | None) -> str:
    distinct = sorted(set(classes or ()))
    if 0 < len(distinct) <= _SHOWN_CLASSES:
        return f"classes={distinct}"
    return f"{len(distinct) or 'no'} classes"


def _flag(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")

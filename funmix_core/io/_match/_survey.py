"""What a sample of an image's pixels says of its bands and of its no-data."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base._checks import as_array, bare, listing
from ..._call._labels import _scales
from .._arrays._lazy import LazyArray
from .._arrays._pixels import NoData, Reflectance, ceiling_of, sample
from .._metadata._units import Banded
from .._records import Decision, Image, advice, decided, decision
from ._bands import Bands
from ._calibration import calibration
from ._vapour import vapour_bands

_VAPOUR_PIXELS = 2000  # plenty for a share of a quarter


def checked(item: Banded) -> Banded:
    """Return a record, which may have been built by hand, with arrays that fit one another."""
    main, axes = ("data", (2, 3)) if isinstance(item, Image) else ("spectra", (2,))
    values = as_array(main, bare(getattr(item, main)))
    if len(values.shape) not in axes or 0 in values.shape:
        raise ValueError(f"{main} must be a non-empty array with bands last, not {values.shape}")
    fields: dict[str, Any] = {main: values if main == "data" else np.asarray(values)}
    count = values.shape[-1]
    if isinstance(item, Image) and item.scale is None and np.dtype(values.dtype).kind in "iu":
        # An undecoded DataArray has its calibration among its attributes.
        gain, offset = _scales.calibration(getattr(item.data, "attrs", {}))
        if gain.all() and (np.any(gain != 1) or offset.any()):
            item = replace(item, scale=1 / gain, offset=offset)
    kinds = {"wavelengths": float, "widths": float, "bad_bands": bool, "band_names": str}
    for name, kind in (
        kinds | ({"scale": float, "offset": float} if main == "data" else {})
    ).items():
        if (given := getattr(item, name)) is not None:
            try:
                array: Any = np.asarray(given, kind)
                single = array.size == 1 and name in ("scale", "offset", "widths")
                fields[name] = np.full(count, array.item()) if single else array.reshape(count)
            except (TypeError, ValueError) as error:
                raise ValueError(f"{name} must have one value for each of {count} bands") from error
    for name in () if main == "data" else ("names", "classes"):
        if (given := getattr(item, name)) is not None and len(given) != len(values):
            raise ValueError(f"{name} must have one entry for each of {len(values)} spectra")
        fields[name] = None if given is None else tuple(given)
    if "band_names" in fields:
        fields["band_names"] = tuple(fields["band_names"].tolist())
    return replace(item, **fields)


class ImageSurvey:
    """An image, a sample of its pixels, and the bands that are `unusable`."""

    def __init__(
        self, image: Image, nodata: float | None, keep_bad: bool, notes: list[Decision]
    ) -> None:
        self.image, self.notes = image, notes
        declared = image.nodata if nodata is None else nodata
        self.rule = NoData(declared, nodata is None, ceiling_of(image.data.dtype))
        self.pixels = sample(image.data)
        if self.rule.missing(self.pixels).all() and self.pixels.size < math.prod(image.data.shape):
            self.pixels = sample(image.data, denser=16)
        self._reasons = self._judge_bands(keep_bad)
        self.unusable = np.any(list(self._reasons.values()), axis=0)

    def drop_unusable(self, bands: Bands) -> None:
        """Take the unusable bands out of `bands`."""
        for (reason, keyword), marked in self._reasons.items():
            bands.drop(marked, reason, keyword)

    def reflectance(
        self, kept: NDArray[Any], scale: float | None, offset: float | None, library: Any = None
    ) -> Any:
        """Return the kept bands as reflectance, lazily if the image is in its file."""
        valid = self._valid(self.pixels[:, kept])
        found = calibration(self.image, kept, valid, scale, offset, library, self.notes)
        converted = Reflectance(self.image.data, kept, self.rule, *found)
        return converted if isinstance(self.image.data, LazyArray) else converted[...]

    def _judge_bands(self, keep_bad: bool) -> dict[tuple[str, str], NDArray[Any]]:
        """Mark the bands that cannot be used, by reason and by the keyword that overrides it."""
        image, count = self.image, self.pixels.shape[1]
        bad = np.zeros(count, bool) if keep_bad or image.bad_bands is None else image.bad_bands
        if bad.all():
            raise ValueError(f"the image marks all of its bands as bad; {advice('keep_bad_bands')}")
        reasons = {("marked as bad", "keep_bad_bands"): bad}
        if image.wavelengths is not None:
            reasons["with no wavelength", "image_wavelengths"] = ~(image.wavelengths > 0)
        if image.scale is not None and not keep_bad:
            reasons["with a gain of zero", "keep_bad_bands"] = ~np.isfinite(image.scale)
        # A fill may be all that a band holds even where the others have no data.
        others = np.any(list(reasons.values()), axis=0) | (self.pixels == self.pixels[0]).all(
            axis=0
        )
        pixels = self.pixels
        pixels = pixels[
            ~self.rule.missing(pixels if others.all() else pixels[:, ~others]).all(axis=1)
        ]
        if not len(pixels):
            fix = advice("keep_clouds" if _is_masked(image) else "nodata")
            raise ValueError(f"every pixel examined is no-data; check the image, or {fix}")
        missing = self.rule.missing(pixels)
        reasons["with no data in most pixels", "nodata"] = missing.mean(axis=0) > 0.5
        first = pixels[np.argmin(missing, axis=0), np.arange(count)]
        constant = ((pixels == first) | missing).all(axis=0)
        if not keep_bad and len(pixels) >= 10 and not constant.all():
            reasons["holding one fill value throughout", "keep_bad_bands"] = constant
        usable = ~np.any(list(reasons.values()), axis=0)
        if not keep_bad and image.wavelengths is not None:
            step = 1 + len(pixels) // _VAPOUR_PIXELS
            values = np.where(missing[::step], np.nan, pixels[::step])
            if image.scale is not None:
                values = values / image.scale + (0 if image.offset is None else image.offset)
            opaque = vapour_bands(values, np.where(usable, image.wavelengths, np.nan))
            reasons["in which water vapour hides the surface", "keep_bad_bands"] = opaque
        return reasons

    def _valid(self, pixels: NDArray[Any]) -> NDArray[Any]:
        missing = self.rule.missing(pixels)
        lost = missing.any(axis=1)
        if lost.all():
            raise ValueError(
                f"every pixel examined lacks some band; {advice('drop_bands')} "
                f"or {advice('nodata')}"
            )
        sampled = len(pixels) < math.prod(self.image.data.shape[:-1])
        of = f"of {len(pixels):,} {'sampled ' if sampled else ''}pixels"
        message = f"None {of} is no-data."
        if lost.any():
            fills = listing((f"{value:g}" for value in np.unique(pixels[missing])), 3)
            partly = (lost & ~missing.all(axis=1)).sum()
            message = f"{lost.sum():,} {of} are no-data, holding {fills}"
            message += f"; {partly:,} of them only in some bands." if partly else "."
        self.notes.append(decision("no-data", message, "nodata"))
        return pixels[~lost]


def _is_masked(image: Image) -> bool:
    return decided(image, "keep_clouds") and any("no-data" in n["message"] for n in image.decisions)

"""What a first pass over the image finds, and the errors and warnings that follow from it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from funmix_backends import Backend
from funmix_core._base import _checks
from funmix_core._base._messages import DataWarning, option, remedy, warn
from funmix_core._base._typing import Array
from funmix_core._scene._blocks import Block


class Survey(NamedTuple):
    """Facts about some pixels."""

    pixels: int  # that are usable
    typical: float  # norm of a typical one
    brightest: float  # largest norm
    lowest: float  # extreme values, where they are large enough to be fill values
    highest: float
    empty_bands: np.ndarray  # (p,) bool: no value in any pixel
    total: np.ndarray | None  # (p,) sum of the usable pixels, if asked for


def survey(backend: Backend, raw: Array, block: Block, valid: Array, summed: bool) -> Survey:
    """Survey a block whose pixels were `raw` (k, p) before screening."""
    assert block.usable is not None
    assert block.squares is not None
    raw, squares = backend.detach(raw), block.squares[block.usable]
    lit = squares[squares > 0]
    lowest = highest = 0.0
    offered = block.squares if valid is None else block.squares[valid]
    if (offered >= min(map(abs, _checks.FILL_VALUES)) ** 2).any():
        lows, highs = backend.to_numpy(backend.run(_extremes, raw))
        chosen = ~np.isnan(block.squares) & (True if valid is None else valid)
        lows, highs = (x[chosen & np.isfinite(x)] for x in (lows, highs))
        lowest, highest = float(lows.min(initial=0)), float(highs.max(initial=0))
    empty = np.zeros(raw.shape[1], bool)
    if not squares.size:
        empty = backend.to_numpy(backend.run(_empty_bands, raw))
    return Survey(
        pixels=squares.size,
        typical=math.sqrt(np.median(lit[:: lit.size // 256 + 1])) if lit.size else 0.0,
        brightest=math.sqrt(squares.max(initial=0)),
        lowest=lowest,
        highest=highest,
        empty_bands=empty,
        total=backend.to_numpy(backend.run(_total, block.Y)).astype(float) if summed else None,
    )


def _extremes(backend: Backend, Y: Array) -> Array:
    xp = backend.xp
    return xp.stack([xp.min(Y, axis=1), xp.max(Y, axis=1)])


def _empty_bands(backend: Backend, Y: Array) -> Array:
    xp = backend.xp
    return ~xp.any(xp.abs(Y) < _checks.ABSURD, axis=0)


def _total(backend: Backend, Y: Array) -> Array:
    return backend.xp.ones_like(Y[:, 0]) @ Y


def combine(parts: Sequence[Survey]) -> Survey:
    """Return the survey of all the parts together."""
    lit = [part.typical for part in parts if part.typical]
    totals = [part.total for part in parts if part.total is not None]
    return Survey(
        pixels=sum(part.pixels for part in parts),
        typical=float(np.median(lit)) if lit else 0.0,
        brightest=max(part.brightest for part in parts),
        lowest=min(part.lowest for part in parts),
        highest=max(part.highest for part in parts),
        empty_bands=np.all([part.empty_bands for part in parts], axis=0),
        total=np.sum(totals, axis=0) if totals else None,
    )


def require_pixels(found: Survey) -> None:
    """Raise if no pixel can be used."""
    if found.pixels:
        return
    if found.empty_bands.any() and not found.empty_bands.all():
        raise ValueError(
            f"image has no usable pixel: bands {_checks.listing(np.flatnonzero(found.empty_bands))}"
            " are NaN, masked or fill everywhere; drop them from the image and the library"
        )
    raise ValueError(
        "image has no usable pixel: each is masked, false in valid=, holds NaN or infinity in "
        "some band, or is all zero under normalize=; check the mask, and drop sparse bands"
    )


def warn_of_suspects(found: Survey, spectra: np.ndarray | None, normalize: bool) -> None:
    """Warn of fill values, and of an image on another scale than `spectra` (m, p)."""
    peak = found.typical if spectra is None else float(np.abs(spectra).max())
    for value in (found.lowest, found.highest):
        saturated = value in _checks.SATURATED and value > 3 * peak
        if value in _checks.FILL_VALUES or saturated or abs(value) > 100 * found.typical > 0:
            warn(
                f"image holds {value:g}, which looks like a fill value and would spoil the fit; "
                + remedy(
                    "set those pixels to NaN, or leave them out with valid=",
                    nodata=f"pass its stored value as {option('nodata')}",
                ),
                DataWarning,
            )
            return
    if spectra is None or normalize or not found.typical or not peak:
        return
    norms = np.linalg.norm(spectra.astype(float), axis=1)
    middle = float(np.median(norms[norms > 0]))
    if found.typical > 5 * norms.max() or found.brightest < middle / 25:
        warn(
            f"image is on another scale than the library: a typical pixel is "
            f"{found.typical / middle:.3g} times a typical spectrum; "
            + remedy(
                "divide one of them by its scale factor",
                image_scale=f"pass {option('image_scale')} or {option('library_scale')}",
            )
            + f" (often 100 or 10,000), or pass {option('normalize', 'brightness')}",
            DataWarning,
        )

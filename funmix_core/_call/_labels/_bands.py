"""The order between two sets of bands, by their wavelengths, names or numbers."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from funmix_core._base._checks import is_labelled, label_key, listing
from funmix_core._call._labels import _match
from funmix_core._call._labels._axes import as_text, labels_along
from funmix_core._call._labels._band_names import band_key, band_keys, stated_in
from funmix_core._call._labels._sensors import fitting
from funmix_core._call._labels._wavelengths import (
    are_band_numbers,
    centres_agree,
    in_nanometres,
    unit_in,
)

BandLabels: TypeAlias = tuple[tuple[str, ...] | range, ...]
"""The sets of labels that a band axis has, each with a text for each band. There may be none.

A range stands for the index that pandas makes when it gets none.
"""

_BAND_COORDINATE = re.compile(
    r"(cent(er|re|ral)_?)?(wavelengths?|wl)(_?(nm|um))?|(band|common)_?names?", re.IGNORECASE
)
"""The names of the further coordinates that say which band is which, unlike "fwhm", say."""

_MOST_CAMERA_BANDS = 4
"""Up to here, B1, B2 and so on may be a camera's red, green, blue and NIR, in any order."""

_REMEDY = "bring them to the same bands, for example with funmix_core.io.match"


class _Bands(NamedTuple):
    """What some `BandLabels` say. Of several sets of one kind, the first counts."""

    centres: np.ndarray | None  # in nm, and zero for a band that has none
    names: tuple[str, ...] | None
    numbers: tuple[str, ...] | None
    has_default_index: bool = False  # whether the numbers are those that pandas gives

    @property
    def are_known(self) -> bool:
        """Whether the labels do more than count the bands."""
        counts = self.numbers is None or _match.is_counting(self.numbers)
        return self.centres is not None or self.names is not None or not counts

    @property
    def text(self) -> tuple[str, ...]:
        """One set of the labels, for a message."""
        if self.names is None and self.centres is not None:
            return tuple(f"{centre:g} nm" for centre in self.centres)
        return self.names or self.numbers or ()


def band_labels(array: Any, axis: int) -> BandLabels:
    """Return the labels along the band axis of any array."""
    if not is_labelled(array) or not array.ndim:
        labels = labels_along(array, axis)
        if labels is None:
            return ()
        return (labels if isinstance(labels, range) else as_text(labels),)
    dim = array.dims[axis]
    names = [name for name in array.coords if name != dim and _BAND_COORDINATE.fullmatch(str(name))]
    coordinates = [array.coords[name] for name in (dim, *names) if name in array.coords]
    found = [_labels_in(x) for x in coordinates if x.dims == (dim,)]
    # rioxarray puts a GeoTIFF's band names here. They do not follow a selection of the bands, so
    # they hold only while the bands are numbered in order.
    described = array.attrs.get("long_name")
    in_order = dim not in array.coords or _match.is_counting(found[0])
    if in_order and np.shape(described) == (array.sizes[dim],):
        found.append(as_text(described))
    return tuple(found)


def _labels_in(coordinate: Any) -> tuple[str, ...]:
    """Return a coordinate's values as labels, in nm if they would not tell their own unit."""
    values = coordinate.values
    unit = unit_in(str(coordinate.attrs.get("units", "")))
    if values.dtype.kind in "fiu" and unit not in (None, "nm", "um"):
        values = in_nanometres(values.astype(float), unit)
    return as_text(values)


def in_order(labels: BandLabels, order: np.ndarray | None) -> BandLabels:
    """Return band labels in an `order`, or as they are for None."""
    if order is None or np.all(np.diff(order) > 0):
        return labels
    return tuple(as_text(own[k] for k in order) for own in labels if not isinstance(own, range))


def has_band_labels(labels: BandLabels) -> bool:
    """Tell whether there are labels that do more than count the bands."""
    return _read(labels).are_known


def centres_of(labels: BandLabels) -> np.ndarray | None:
    """Return the wavelengths in nm that some labels state, or None."""
    return _read(labels).centres


def name_bands(labels: BandLabels) -> bool:
    """Tell whether labels that could be of anything are wavelengths or usual band names."""
    bands = _read(labels)
    return bands.centres is not None or bool(bands.names and all(map(band_key, bands.names)))


def pair_bands(ours: BandLabels, theirs: BandLabels) -> np.ndarray | None:
    """Return the order of their bands if the labels settle it, and else None, without a word."""
    if not (ours and theirs) or len(ours[0]) != len(theirs[0]):
        return None
    own, given = _read(ours), _read(theirs)
    return _order(own, given) if own.are_known and given.are_known else None


def match_bands(
    ours: BandLabels, theirs: BandLabels, name: str, what: str = "the image's bands"
) -> np.ndarray | None:
    """Return the order of the bands of the argument `name`, or None if their position counts."""
    if not (ours and theirs) or ours == theirs:
        return None
    own, given = _read(ours), _read(theirs)
    same_count = len(ours[0]) == len(theirs[0])
    if same_count and (order := _order(own, given)) is not None:
        return order
    if (order := _doubtful_order(own, given)) is not None:
        if np.any(np.diff(order) < 0):
            raise ValueError(
                f"the bands of {name} are labelled {listing(given.text, _match.SHOWN)}, and "
                f"{what} have the same numbers in another order: "
                f"{listing(own.text, _match.SHOWN)}; label them alike, or pass its .values if they "
                "do agree by position"
            )
        return None
    if not (own.are_known and given.are_known):
        return None
    if own.centres is not None and given.centres is not None:
        raise _mismatch_of_centres(own.centres, given.centres, name, what)
    if own.names and given.names and _share_a_vocabulary(own.names, given.names):
        raise _match.mismatch(own.names, given.names, name, what, _REMEDY, name_key)
    if same_count:  # otherwise the check of the shapes has more to say
        _match.report_unpaired(own.text, given.text, name, what, _REMEDY)
    return None


def name_key(name: str) -> str:
    """Return one key for the likes of "SR_B02", "Band 2" and "b2", or "NIR" and "near infrared"."""
    text = re.sub(r"^sr|[^\w.]|(?<![\d.])0+(?=\d)", "", label_key(name))
    return band_key(name) or text.replace("band", "b")


def _read(labels: BandLabels) -> _Bands:
    centres = names = numbers = None
    has_default_index = False
    for given in reversed(labels):
        own = as_text(given)
        values = _match.as_numbers(own)
        if values is None:
            names = own
            stated = stated_in(own)
            if stated and np.isfinite(stated["wavelengths"]).all():
                centres = in_nanometres(stated["wavelengths"], stated["units"] or None)
        elif are_band_numbers(values) or _match.is_counting(own):
            numbers = as_text(values)
            has_default_index = isinstance(given, range)
        else:
            centres = in_nanometres(np.where(np.isfinite(values), values, 0))
    return _Bands(centres, names, numbers, has_default_index)


def _order(ours: _Bands, theirs: _Bands) -> np.ndarray | None:
    """Return the order by the most telling kind of label that both sides have."""
    if ours.centres is not None and theirs.centres is not None:
        return _order_of_centres(ours.centres, theirs.centres)
    if ours.names and theirs.names:
        order = _match.order_of_text(ours.names, theirs.names)
        if order is None:
            order = _match.order_of(_name_keys(ours.names), _name_keys(theirs.names))
        if order is not None or _are_numbered(ours.names + theirs.names):
            return order
    if (order := _order_by_sensors(ours, theirs)) is not None:
        return order
    if _are_paired_by_numbers(ours, theirs) and not (
        ours.has_default_index or theirs.has_default_index
    ):
        return _match.order_of(ours.numbers or (), theirs.numbers or ())
    return None


def _are_paired_by_numbers(ours: _Bands, theirs: _Bands) -> bool:
    """Tell whether both sides number their bands, and one of them has no better labels."""
    return bool(ours.numbers and theirs.numbers) and any(
        side.text == side.numbers for side in (ours, theirs)
    )


def _name_keys(names: Sequence[str]) -> list[str]:
    return [key or name_key(name) for key, name in zip(band_keys(names), names, strict=True)]


def _order_of_centres(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray | None:
    order = _order_by_rank(ours, theirs)
    repeats = any(len(np.unique(centres)) < len(centres) for centres in (ours, theirs))
    if repeats:  # bands with one centre can be told apart only by their position
        order = np.arange(len(ours))
    return order if centres_agree(ours, theirs[order]).all() else None


def _order_by_rank(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    return np.argsort(theirs, stable=True)[np.argsort(np.argsort(ours, stable=True))]


def _order_by_sensors(ours: _Bands, theirs: _Bands) -> np.ndarray | None:
    """Return the order on which all readings of two vocabularies agree, such as B4 and "red"."""
    readings = _possible_centres(theirs)
    orders = [_order_of_centres(own, x) for own in _possible_centres(ours) for x in readings]
    distinct = {tuple(order) for order in orders if order is not None}
    return np.array(distinct.pop()) if len(distinct) == 1 else None


def _possible_centres(bands: _Bands) -> list[np.ndarray]:
    """Return the centres that some bands have, or would have on each sensor that fits the names."""
    if bands.centres is not None:
        return [bands.centres]
    if bands.names is None:
        # Whole numbers can be wavelengths after all: nm in the ultraviolet, or thermal µm.
        return [in_nanometres(np.array(bands.numbers, float))] if bands.are_known else []
    keys = band_keys(bands.names)
    if len(keys) <= _MOST_CAMERA_BANDS and set(keys) == {f"B{k + 1}" for k in range(len(keys))}:
        return []
    readings = (sensor.fields(keys)["wavelengths"] for sensor in fitting(bands.names, keys))
    return [centres for centres in readings if np.isfinite(centres).all()]


def _doubtful_order(ours: _Bands, theirs: _Bands) -> np.ndarray | None:
    """Return the order by band numbers that may have been given with no meaning.

    Band number 3 may be "B3", or just the third layer of a file or a table. So such numbers can
    confirm the order of the other side, or cast doubt on it, but not change it.
    """
    order = _match.order_of(ours.numbers or (), theirs.numbers or ())
    if order is not None and _are_paired_by_numbers(ours, theirs):
        return order
    if bool(ours.names) == bool(theirs.names) or ours.has_default_index or theirs.has_default_index:
        return None
    own, given = (
        _name_keys(side.names) if side.names else [f"B{number}" for number in side.numbers or ()]
        for side in (ours, theirs)
    )
    return _match.order_of(own, given)


def _are_numbered(names: Sequence[str]) -> bool:
    return all(key and key.startswith("B") for key in map(band_key, names))


def _share_a_vocabulary(ours: Sequence[str], theirs: Sequence[str]) -> bool:
    """Tell whether two sets of names have one in common, or are both numbers or both colours."""
    keys = [band_key(name) for name in (*ours, *theirs)]
    kinds = {key and key.startswith("B") for key in keys}
    return kinds in ({True}, {False}) or not set(_name_keys(ours)).isdisjoint(_name_keys(theirs))


def _mismatch_of_centres(ours: np.ndarray, theirs: np.ndarray, name: str, what: str) -> ValueError:
    if len(ours) == len(theirs):
        theirs = theirs[_order_by_rank(ours, theirs)]
        differ = ~centres_agree(ours, theirs)
        if differ.any():
            pairs = zip(theirs[differ], ours[differ], strict=True)
            cause = listing((f"{given:g} for {own:g} nm" for given, own in pairs), _match.SHOWN)
            return ValueError(
                f"the wavelengths of {name} do not match {what}: it has {cause}; {_REMEDY}, or "
                "pass its .values if they do agree by position"
            )
    own, given = (_Bands(centres, None, None).text for centres in (ours, theirs))
    return _match.mismatch(own, given, name, what, _REMEDY)

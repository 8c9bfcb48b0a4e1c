"""Which attributes of a layer hold its classes, or its measured fractions."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import DataWarning
from .._base._checks import listing
from .._base._messages import option, warn
from ..io import Decision
from ..io._formats._vector import Features, as_number
from ..io._guess._cells import is_missing
from ..io._read._classes import one_spelling
from ._footprints import report

# The names under which classes are kept, the likeliest first.
_CLASS = (
    r"class|klass|categor|^level|^(group|material|label|type|lc|lulc|(land.?)?(cover|use))s?$",
    r"^folder$",
    r"name$",
)
_MEASURE = r"(?:f|p|pc|pct|perc|percent|percentage|frac|fraction|cov|cover|share|class)"
_PERCENT = re.compile(r"%|(?<![a-z])(pc|perc)(?![a-z])|pct|percent", re.IGNORECASE)
_DBF_LETTERS = 10  # a Shapefile cuts the name of an attribute to this length
_ROUNDING = 0.051  # how far from 1 the fractions of a plot may sum, if written in steps of 5%


def classes_of(
    features: Features, given: str | None, notes: list[Decision]
) -> tuple[str, NDArray[Any]]:
    """Return the attribute that gives the classes, and each feature's class or empty text."""
    columns = {
        label: [
            "" if v is None or is_missing(str(v).strip()) else " ".join(str(v).split())
            for v in values
        ]
        for label, values in features.attributes.items()
    }
    if given is None:
        varied = [x for x in columns if len(set(columns[x]) - {""}) > 1 and x != features.key]
        wordy = [label for label in varied if None in map(as_number, columns[label])]
        named = [x for rule in _CLASS for x in wordy + varied if re.search(rule, x, re.IGNORECASE)]
        found = named or next((labels for labels in (wordy, varied) if len(labels) == 1), [])
    else:
        found = [x for x in (given, *columns) if x in columns and x.casefold() == given.casefold()]
    if not found:
        lacks = f"no attribute {given!r}" if given else "no attribute that clearly gives classes"
        raise ValueError(
            f"{features.source} has {lacks} ({_listed(features)}); "
            f"label each feature, and name that attribute with {option('class_column')}"
        )
    return found[0], np.array(one_spelling(columns[found[0]], notes))


def fractions_of(features: Features, classes: Sequence[Any]) -> NDArray[Any]:
    """Return the fractions (n, c), with NaN for an unmeasured class and for an unusable plot."""
    names = list(map(str, classes))
    labels = [_attribute_of(name, names, features) for name in names]
    values = np.full((len(features.geometries), len(names)), np.nan)
    for k, label in enumerate(labels):
        if label is not None:
            if labels.count(label) > 1:
                raise ValueError(f"{features.source}: {label} could be several classes; rename it")
            values[:, k] = _numbers(features, label)
    measured = ~np.isnan(values).all(axis=0)
    used = [str(label) for label, known in zip(labels, measured, strict=True) if known]
    lacks = (
        f"{features.source}: it has no attribute for {listing(np.array(names)[~measured])}, or "
        f"only an empty one ({_listed(features)})"
    )
    if not used:
        raise ValueError(f"{lacks}; name one after each class that was measured")
    sums = np.nansum(values, axis=1)
    filled = sums != 0
    whole = 100 if filled.any() and np.median(sums[filled]) > 10 else 1
    sound = (np.abs(sums / whole - 1) <= _ROUNDING) & ~(values < 0).any(axis=1)
    # Several classes that fill most plots leave no room for others. One class must fill them all.
    complete = 2 * sound.sum() > filled.sum() if len(used) > 1 else sound.all()
    if complete:
        if not measured.all():
            warn(f"{lacks}, which is taken for 0, since the others sum to {whole}", DataWarning)
        report(
            features, ~sound, f"plots left out, whose values are not fractions that sum to {whole}"
        )
        return np.nan_to_num(values) / np.where(sound, sums, np.nan)[:, None]
    if measured.all():
        raise _unusable(features, used, "do not sum to one or to 100", sums, sound)
    wholes = [_whole_of(features, x, v) for x, v in zip(used, values.T[measured], strict=True)]
    values[:, measured] /= wholes
    shares = values[:, measured].sum(axis=1)
    sound = (shares <= 1 + _ROUNDING) & ~(values < 0).any(axis=1)
    if 2 * sound.sum() <= np.isfinite(shares).sum():
        raise _unusable(features, used, "are empty, or sum to more than the plot", sums, sound)
    taken = listing(f"{x} (of {whole})" for x, whole in zip(used, wholes, strict=True))
    warn(f"{lacks}, which is taken as not measured; the plots check only {taken}", DataWarning)
    report(features, ~sound, "plots left out, whose values are empty, negative or too large")
    return values / np.where(sound, np.maximum(shares, 1), np.nan)[:, None]


def _numbers(features: Features, label: str) -> list[float | None]:
    numbers = list(map(as_number, cells := features.attributes[label]))
    if None in numbers:
        raise ValueError(
            f"{features.source}: {label} holds {cells[numbers.index(None)]!r} where a fraction "
            "belongs; correct it or leave it empty"
        )
    return numbers


def _whole_of(features: Features, label: str, values: NDArray[Any]) -> int:
    """Return the value that means a whole plot, 1 or 100, where no sum of classes shows it."""
    large = values > 1 + _ROUNDING
    stated = _PERCENT.search(label) or any("%" in str(x) for x in features.attributes[label])
    if stated or 2 * large.sum() > (values > 0).sum():
        return 100
    if large.any():
        raise ValueError(
            f"{features.source}: {label} is mostly at most 1, but {values[large][0]:g} at "
            f"{features.names()[large.argmax()]}; correct that, or if these are percentages, "
            "end the attribute's name in pct"
        )
    return 1


def _unusable(
    features: Features, labels: list[str], why: str, sums: NDArray[Any], sound: NDArray[Any]
) -> ValueError:
    names = np.array(features.names())[~sound]
    examples = listing((f"{x} has {s:g}" for x, s in zip(names, sums[~sound], strict=True)), 4)
    return ValueError(
        f"{features.source}: the values of {listing(labels)} {why}, or are negative ({examples}); "
        "give the fraction of each class in the whole plot"
    )


def _listed(features: Features) -> str:
    labels = (label for label in features.attributes if label != features.key)
    return f"its attributes: {listing(labels, 40) or 'none'}"


def _attribute_of(name: str, classes: list[str], features: Features) -> str | None:
    """Find the likes of "soil", "Soil (%)", "frac_soil" and "impervious" cut to ten letters."""
    key = _key(name)
    others = set(map(_key, classes)) - {key}
    keys = {label: _key(label) for label in features.attributes if _key(label) not in others}
    for fits in (
        lambda label: label == name,
        lambda label: keys[label] == key,
        lambda label: re.fullmatch(rf"{_MEASURE}?{re.escape(key)}{_MEASURE}{{0,2}}", keys[label]),
        lambda label: len(label.encode()) >= _DBF_LETTERS - 1 and key.startswith(keys[label]),
    ):
        if len(found := list(filter(fits, keys))) > 1:
            raise ValueError(
                f"{features.source}: each of {listing(found)} could be the class {name}; name one "
                "exactly so"
            )
        if found:
            return found[0]
    return None


def _key(text: str) -> str:
    """Drop letter case, accents and punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", text.casefold())))

"""The time axis of a NetCDF or HDF5 file: where it lies, and its dates."""

import re
from typing import Any

import numpy as np

_TIME = re.compile(r"t|(valid_|ocean_)?times?|dates?|datetime", re.IGNORECASE)
_SINCE = re.compile(r"([a-z]+?)s? since (\d{1,4})-(\d\d?)-(\d\d?)(?:[ T](\d\d?):(\d\d?))?", re.I)
_SECONDS: dict[str, float] = {"day": 86400, "hour": 3600, "minute": 60, "second": 1}
_SECONDS |= {"millisecond": 1e-3, "microsecond": 1e-6, "nanosecond": 1e-9}


def axis_names(node: Any) -> list[str]:
    """Return the names of a dataset's dimensions in lower case, empty where it has none."""
    return [(dim[0].name if len(dim) else dim.label).split("/")[-1].lower() for dim in node.dims]


def time_axis(node: Any) -> int | None:
    """Find the axis of time in a dataset that has at least two others."""
    names = axis_names(node) if node.ndim > 2 else []
    return next((k for k, name in enumerate(names) if _TIME.fullmatch(name)), None)


def dates_of(node: Any, axis: int) -> list[str]:
    """Label each step: by its ISO date, with the time if needed, or else as the file does."""
    count, dim = node.shape[axis], node.dims[axis]
    ways: list[Any] = []
    if len(dim) and (scale := dim[0]).shape == (count,):
        values, attributes = scale[()], {key: _text(scale.attrs[key]) for key in _said(scale)}
        since = _SINCE.match(attributes.get("units", ""))
        usual = re.search("standard|gregorian", attributes.get("calendar", "standard"), re.I)
        if since and usual and since[1].lower() in _SECONDS and np.isfinite(values).all():
            year, month, day, hour, minute = (int(part or 0) for part in since.groups()[1:])
            start = np.datetime64(f"{year:04}-{month:02}-{day:02}T{hour:02}:{minute:02}")
            seconds = np.round(values * float(_SECONDS[since[1].lower()])).astype("timedelta64[s]")
            ways = [np.datetime_as_string(start + seconds, unit) for unit in ("D", "s")]
        ways.append([_text(value) for value in values])
    ways.append([str(k + 1) for k in range(count)])
    return next([str(label) for label in way] for way in ways if len(set(way)) == count)


def _said(scale: Any) -> list[str]:
    return [key for key in ("units", "calendar") if key in scale.attrs]


def _text(value: Any) -> str:
    value = np.ravel(value)[0]
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


class Step:
    """A dataset at one step of its time axis, which otherwise stands in for it."""

    def __init__(self, node: Any, axis: int, index: int) -> None:
        self.node, self.at = node, (axis, index)
        self.shape, self.dims = self._without(node.shape), self._without(node.dims)
        self.chunks = node.chunks and self._without(node.chunks)
        self.ndim, self.size = len(self.shape), node.size // max(1, node.shape[axis])

    def _without(self, values: Any) -> tuple[Any, ...]:
        return tuple(value for k, value in enumerate(values) if k != self.at[0])

    def __getattr__(self, name: str) -> Any:
        return getattr(self.node, name)

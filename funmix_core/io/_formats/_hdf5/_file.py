"""An open HDF5 file: its datasets, and the values that it holds under a name."""

import math
import posixpath
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ...._base._extras import require
from ..._arrays._lazy import Hdf5Source, RawSource, Stored
from ..._files import MAX_BANDS, MAX_LOADED_BYTES, RefusalError, check_depth, check_size, parsing
from ._time import Step, time_axis

_MOST_NODES = 10_000


class File:
    """The groups and datasets of a file by their paths, with links to other places left out.

    With a `step`, the datasets that have a time axis are seen at that step of it.
    """

    def __init__(self, path: Path, root: Any, step: int | None = None) -> None:
        self.given, self.path, self.nodes = path, path.resolve(), {"": root}
        self.datasets: dict[str, Any] = {}
        h5py, pending = require("h5py", "io"), [""]
        while pending:
            prefix = pending.pop()
            check_depth(prefix.count("/"), "a group")
            group = self.nodes[prefix]
            if len(self.nodes) + len(group) > _MOST_NODES:
                raise RefusalError(
                    f"its groups and datasets are past the limit of {_MOST_NODES:,}; "
                    "save the arrays that you need in a file of their own"
                )
            for key in group:
                if key[0] != "#" and isinstance(group.get(key, getlink=True), h5py.HardLink):
                    self.nodes[name := f"{prefix}/{key}"] = node = group[key]
                    if isinstance(node, h5py.Group):
                        pending.append(name)
                    elif isinstance(node, h5py.Dataset) and node.shape is not None:
                        axis = None if step is None else time_axis(node)
                        self.datasets[name] = node if axis is None else Step(node, axis, step or 0)

    def arrays(self, ndim: int, pattern: str = ".*") -> dict[str, Any]:
        """Return the numeric datasets of so many axes whose path ends like `pattern`."""
        return {
            name: node
            for name, node in self.datasets.items()
            if node.ndim == ndim and node.size and node.dtype.kind in "iuf"
            if re.search(f"/({pattern})$", name, re.IGNORECASE)
        }

    def source(self, name: str) -> Hdf5Source:
        """Return a handle for a dataset."""
        node = self.datasets[name]
        if node.external or node.is_virtual:
            raise RefusalError(f"{name} keeps its values in other files; save it with them inside")
        check_size(node.chunks or (), node.dtype.itemsize, MAX_LOADED_BYTES, f"a chunk of {name}")
        at = node.at if isinstance(node, Step) else None
        return Hdf5Source(self.path, node.shape, node.dtype, name, node.chunks, at)

    def stored(self, name: str, axes: tuple[int, ...]) -> Stored:
        """Return a numeric dataset with its axes in that order, mapped if it is in one piece."""
        source, node = self.source(name), self.datasets[name]
        offset = node.id.get_offset() if node.id.get_storage_size() == node.nbytes else None
        plain = node.id.get_type().equal(require("h5py", "io").h5t.py_create(node.dtype))
        if offset and plain and not source.at and offset + node.nbytes <= self.path.stat().st_size:
            return Stored(RawSource(self.path, node.shape, node.dtype, offset), axes)
        return Stored(source, axes)

    def attribute(self, name: str, pattern: str) -> Any:
        """Return an attribute of one node, as text or as a vector, or else None."""
        attributes = self.nodes[name].attrs
        return next((_plain(attributes[key]) for key in attributes if _is(key, pattern)), None)

    def values(self, pattern: str, near: str) -> Iterator[tuple[str, Any]]:
        """Yield the attributes and small datasets so named, the nearest to a dataset first."""

        def distance(name: str) -> tuple[int, int]:
            shared = posixpath.commonpath([f"top{name}", f"top{near}"]).count("/")
            return -shared, name.count("/")

        for name in sorted(self.nodes, key=distance):
            node = self.datasets.get(name)
            if (value := self.attribute(name, pattern)) is not None:
                yield name, value
            elif node is not None and _is(name.rpartition("/")[2], pattern):
                small = node.size <= MAX_BANDS and node.size * node.dtype.itemsize <= 2**24
                if small and node.size == max(node.shape, default=1) and not node.external:
                    yield name, _plain(node[()])

    def value(self, pattern: str, near: str, size: int | None = None) -> Any:
        """Return the nearest such value: a vector of `size` numbers if that is given."""
        fitting = (v for _, v in self.values(pattern, near) if size in (None, length(v)))
        return next(fitting, None)


@contextmanager
def opened(path: Path, what: str = "HDF5", step: int | None = None) -> Iterator[File]:
    """Open a file; any failure of the HDF5 library within the block becomes a ValueError."""
    with parsing(what), require("h5py", "io").File(path, "r") as root:
        yield File(path, root, step)


def length(value: Any) -> int:
    """Count the numbers in a value; text has none."""
    return math.prod(value.shape) if isinstance(value, np.ndarray) else 0


def _is(name: str, pattern: str) -> bool:
    return re.fullmatch(pattern, re.sub("[ _]", "", name.lower())) is not None


def _plain(value: Any) -> Any:
    values = np.ravel(value)
    if values.dtype.kind in "iufb":
        # By way of their digits, so that 1e-4 in single precision stays 1e-4.
        return (values.astype(str) if values.dtype == "f4" else values).astype(np.float64)
    texts = (v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values)
    return ",".join(texts)

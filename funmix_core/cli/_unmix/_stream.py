"""Where the passes over a scene run: in memory, in a few threads, or on a Dask cluster."""

import itertools
import logging
import math
import warnings
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from funmix_backends import get_backend
from funmix_core.cli._common import require
from funmix_core.io import Matched

CHUNK_BYTES = 16 * 2**20
_WORKING_BYTES = 512 * 2**20  # for the chunks that this process's threads hold at one time
_COPIES = 3  # of a chunk, while it is read and converted
_CONNECT_SECONDS = 10


class Tile(NamedTuple):
    """The results for a window of the scene."""

    corner: tuple[int, ...]
    maps: dict[str, np.ndarray]  # by the names of the results' fields
    level: np.ndarray  # root mean square of each pixel


@dataclass(frozen=True)
class Stream:
    """A scene as the methods should get it."""

    image: Any  # a NumPy or a Dask array
    valid: np.ndarray | None  # the pixels to use, if not all
    batch: int = 1  # chunks whose results are computed at once
    local: bool = False

    @property
    def count(self) -> int:
        """The number of blocks."""
        return getattr(self.image, "npartitions", 1)

    def passes(self, progress: bool) -> Any:
        """Return a context in which each pass over the file shows a bar."""
        if not (progress and self.local):
            return nullcontext()
        from tqdm.dask import TqdmCallback

        layout = "{desc}: {percentage:3.0f}%|{bar}| [{elapsed}<{remaining}]"
        return TqdmCallback(desc="pass over the scene", leave=False, bar_format=layout)

    def blocks(self, maps: dict[str, Any], colours: list[int]) -> Iterator[Tile]:
        """Yield the maps in tiles, with three of the image's bands as the map "colours".

        Each chunk is read once, unless the mask leaves it out.
        """
        image, axes = self.image, self.image.ndim - 1
        if isinstance(image, np.ndarray):
            level, shown = _glance(image, self.valid, colours)
            yield Tile((0,) * axes, maps | {"colours": shown}, level)
            return
        dask, da = require("dask", "io"), require("dask.array", "io")
        lazy = (x.rechunk((*image.chunks[:-1], -1)[: x.ndim]) for x in maps.values())
        # Optimising each array's graph alone would give each a read and a solve of its own.
        parts = (array.to_delayed(optimize_graph=False).ravel() for array in (image, *lazy))

        def task(window: tuple[slice, ...], pixels: Any, *values: Any) -> Any:
            valid = None if self.valid is None else self.valid[window]
            if valid is not None and not valid.any():
                pixels = np.broadcast_to(np.float32(0), (*valid.shape, image.shape[-1]))
                return [part.start for part in window], _glance(pixels, valid, colours), values
            seen = dask.delayed(_glance)(pixels, valid, colours)
            return [part.start for part in window], seen, values

        tasks = map(task, da.core.slices_from_chunks(image.chunks[:-1]), *parts)
        while batch := list(itertools.islice(tasks, self.batch)):
            for corner, (level, shown), values in dask.compute(*batch):
                found = dict(zip(maps, values, strict=True)) | {"colours": shown}
                yield Tile(tuple(corner), found, level)


def _glance(pixels: np.ndarray, valid: Any, colours: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return each pixel's root mean square, and its colours."""
    shown = pixels[..., colours]
    if valid is not None:
        shown[~valid] = np.nan
    return rms(pixels), shown


def rms(pixels: np.ndarray) -> np.ndarray:
    """Return the root mean square over the bands."""
    return np.sqrt(np.einsum("...p,...p->...", pixels, pixels) / pixels.shape[-1])


@contextmanager
def open_stream(
    matched: Matched, valid: np.ndarray | None, r: int, scheduler: str | None
) -> Iterator[Stream]:
    """Cut a scene into chunks if it is still in its file, or if there is a cluster."""
    image = matched.image
    if isinstance(image, np.ndarray) and scheduler is None:
        yield Stream(image, valid)
        return
    dask, da = require("dask", "io"), require("dask.array", "io")
    pixel_bytes = 4 * max(image.shape[-1], 4 * (r + 2))
    shape = matched.chunk_shape(CHUNK_BYTES // pixel_bytes)
    meta = np.empty((0,) * image.ndim, image.dtype)
    chunks = da.from_array(image, (*shape, -1), name=False, meta=meta, fancy=False)
    if scheduler is None:
        cores = min(require("dask.system", "io").CPU_COUNT, get_backend("numpy").threads)
        threads = max(1, min(cores, _WORKING_BYTES // (_COPIES * math.prod(shape) * pixel_bytes)))
        # Threads of the BLAS would only fight with Dask's for the same cores.
        limit = threadpool_limits(max(1, cores // threads), "blas")
        with limit, dask.config.set(scheduler="threads", num_workers=threads):
            yield Stream(chunks, valid, 4 * threads, local=True)
        return
    with _cluster(scheduler) as client:
        threads = sum(client.nthreads().values())
        if not threads:
            warnings.warn(f"the cluster at {scheduler} has no worker yet; waiting", stacklevel=1)
        if isinstance(image, np.ndarray):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                chunks = client.persist(chunks)  # sent once, not with every pass
        result_bytes = math.prod(shape) * 4 * (r + 2)
        yield Stream(
            chunks, valid, max(1, min(4 * threads or 16, _WORKING_BYTES // 4 // result_bytes))
        )


@contextmanager
def _cluster(address: str) -> Iterator[Any]:
    """Connect to a scheduler, and give its failures a cause and a remedy."""
    distributed = require("distributed", "dask")
    with ExitStack() as stack:
        # A client that loses its scheduler logs tracebacks of what the error below says.
        stack.callback(logging.disable, logging.root.manager.disable)
        logging.disable(logging.ERROR)
        try:
            client = stack.enter_context(distributed.Client(address, timeout=_CONNECT_SECONDS))
        except (OSError, ValueError, RuntimeError, TypeError) as error:
            raise ConnectionError(
                f"no Dask scheduler answers at {address} ({error}); check the address after "
                "--scheduler, or leave it out to work on this machine"
            ) from error
        try:
            yield client
        except FileNotFoundError as error:
            raise FileNotFoundError(
                f"{error}; every worker must be able to read the image at that path"
            ) from error
        except (distributed.KilledWorker, CancelledError, RuntimeError) as error:
            raise OSError(
                f"the cluster at {address} failed ({error}); check that it is running, and that "
                "its workers have enough memory and this release of funmix-core[io]"
            ) from error

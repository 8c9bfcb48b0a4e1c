"""An output folder whose files appear all together or not at all."""

import json
import os
import re
import shutil
import signal
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from funmix_core.cli._unmix._names import KNOWN

_FIRST_FILES = ("abundances.tif", "rmse.tif", "endmembers.csv", "overview.png", "summary.json")
# A GIS would show the statistics and pyramids that it made of the old rasters for the new ones.
_SIDECARS = (".aux.xml", ".ovr")


def require_free(
    folder: Path, files: Sequence[str], overwrite: bool, inputs: Sequence[str]
) -> None:
    """Refuse a folder in which something would be lost."""
    for place in dict.fromkeys((folder, *((folder / name).parent for name in files))):
        if os.path.lexists(place) and not place.is_dir():
            raise NotADirectoryError(f"{place} is not a folder; give a folder after -o")
    for path in (folder / name for name in files):
        if path.is_dir():
            raise IsADirectoryError(f"{path} is a folder; move it, or give another folder after -o")
        if _is_among(path, inputs):
            raise FileExistsError(f"{path} is an input of this run; give another folder after -o")
        if os.path.lexists(path) and not overwrite:
            raise FileExistsError(f"{path} exists; pass --overwrite, or another folder after -o")


class WriteError(OSError):
    """The results cannot be stored, which ends a series too."""


@contextmanager
def writing(folder: Path) -> Iterator[None]:
    """Give a failure to write its cause and remedy."""
    try:
        yield
    except OSError as error:
        raise WriteError(
            f"cannot write the results to {folder}: {error.strerror or error}; "
            "free some space, or give another folder after -o"
        ) from error


class Stage(NamedTuple):
    """A hidden folder that is being filled."""

    path: Path
    files: list[str]  # those that are complete, as "name" or "date/name"; the summary comes last


@contextmanager
def staged(folder: Path, overwrite: bool, inputs: Sequence[str]) -> Iterator[Stage]:
    """Give a hidden folder to fill, and move its listed files into `folder` if all goes well.

    The summary is moved last, so that it is never found beside the files of another run.
    """
    made = [path for path in (folder, *folder.parents) if not path.exists()]
    stage, files = None, list[str]()
    with _handling(signal.default_int_handler):
        try:
            with writing(folder):
                folder.mkdir(parents=True, exist_ok=True)
                stage = Path(tempfile.mkdtemp(prefix=".funmix-", dir=folder.resolve()))
            yield Stage(stage, files)
            with writing(folder):
                for name in files:
                    with (stage / name).open("r+b") as file:
                        os.fsync(file.fileno())
            # Another run may have finished meanwhile.
            require_free(folder, files, overwrite, inputs)
            with _handling(signal.SIG_IGN), writing(folder):
                _swap(stage, folder, files, inputs)
        finally:
            with _handling(signal.SIG_IGN):
                if stage:
                    shutil.rmtree(stage, ignore_errors=True)
                _remove_empty(made)


def _remove_empty(folders: Iterable[Path]) -> None:
    for path in folders:
        with suppress(OSError):
            path.rmdir()


def require_room(stage: Path, size: int) -> None:
    """Find out before the fit whether `size` bytes can be written."""
    free = shutil.disk_usage(stage).free
    if 0 < free < size:  # some network drives always report nothing free
        raise OSError(f"they need {size / 1e6:,.1f} MB and {free / 1e6:,.1f} MB are free")
    with tempfile.TemporaryFile(dir=stage) as probe:
        probe.truncate(size)  # meets any limit on the size of a file


def _is_among(path: Path, inputs: Sequence[str]) -> bool:
    return path.exists() and any(os.path.exists(p) and path.samefile(p) for p in inputs)


def _earlier(folder: Path) -> list[str]:
    """Return the files of the run whose summary is in the folder; another method has others."""
    try:
        summary = json.loads((folder / "summary.json").read_bytes())
        listed = summary.get("files", _FIRST_FILES) if "funmix_version" in summary else ()
        ours = "|".join(map(re.escape, KNOWN))
        return [name for name in listed if re.fullmatch(rf"([\w-]+/)?({ours})", name)]
    except (OSError, ValueError, TypeError, AttributeError, RecursionError):
        return []


def _swap(stage: Path, folder: Path, files: Sequence[str], inputs: Sequence[str]) -> None:
    """Move the old files aside and the new ones in, and undo that if a move fails."""
    aside = Path(tempfile.mkdtemp(prefix="funmix-earlier-", dir=folder))
    old = [name for name in (*reversed(files), *_earlier(folder)) if os.path.lexists(folder / name)]
    stale = [name + suffix for name in old if name.endswith(".tif") for suffix in _SIDECARS]
    old += [name for name in stale if (folder / name).is_file()]
    old = [
        name for name in dict.fromkeys(old) if name in files or not _is_among(folder / name, inputs)
    ]
    moves = [(folder / name, aside / name) for name in old if not (folder / name).is_dir()]
    moves += [(stage / name, folder / name) for name in files]
    done = []
    try:
        for source, target in moves:
            target.parent.mkdir(exist_ok=True)
            source.replace(target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            target.replace(source)
        _remove_empty((*aside.iterdir(), aside))
        raise
    finally:
        _remove_empty((folder / name).parent for name in (*old, *files) if "/" in name)
    shutil.rmtree(aside, ignore_errors=True)


@contextmanager
def _handling(handler: Callable[..., Any] | int) -> Iterator[None]:
    """Handle requests to stop so for a while, except those that are being ignored."""
    before = {}
    if threading.current_thread() is threading.main_thread():
        for name in ("SIGINT", "SIGTERM", "SIGHUP"):
            number = getattr(signal, name, None)
            if number and signal.getsignal(number) not in (signal.SIG_IGN, None):
                before[number] = signal.signal(number, handler)
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, earlier)

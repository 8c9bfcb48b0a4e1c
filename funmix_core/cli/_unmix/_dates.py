"""The images of a run, read one after another, with their dates and their folders."""

import datetime
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from funmix_core.cli import _reading
from funmix_core.cli._common import option
from funmix_core.cli._unmix import _table
from funmix_core.cli._unmix._job import Job
from funmix_core.io import Image, WrongKindError

FAILURES = (ValueError, OSError, FloatingPointError, MemoryError)
"""What may be wrong with one image and not with the next."""

# As products and people write dates in names: 2021-05-30, 20210530, and HLS's 2021150T.
_IN_A_NAME = {
    "%Y%m%d": re.compile(r"(?<!\d)((?:19|20)\d\d)[-_.]?(\d\d)[-_.]?(\d\d)(?=\d{6}(?!\d)|\D|$)"),
    "%Y%j": re.compile(r"(?<!\d)((?:19|20)\d\d)(\d{3})(?!\d)"),
}


class Date(NamedTuple):
    """One image."""

    path: str
    label: str  # its date if that is known, and else its name
    folder: str  # for its results within the output folder; empty if it is the only image
    mask: str | None
    image: Image | Exception  # or why it cannot be read
    rows: tuple[str, ...] | None  # the names of its spectra, if it is a table


def read(job: Job) -> Iterator[Date]:
    """Yield each image, and each step of one that has a time axis."""
    paths, masks, taken = job.images, job.masks, set[str]()
    names = [Path(os.path.abspath(path)) for path in paths]
    dates = [_date_in(name.name) or _date_in(name.parent.name) for name in names]
    stems = [name.stem for name in names]
    if len(set(stems)) < len(stems):
        stems = [f"{name.parent.name}_{name.stem}" for name in names]
    if len(paths) > 1:
        _check_masks(masks, len(paths))
    for k, path in enumerate(paths):
        steps, rows = _steps(path, job)
        if len(paths) == 1:
            _check_masks(masks, len(steps))
        for j, (step, image) in enumerate(steps.items()):
            # A date that several files share, as tiles do, cannot name a folder.
            own = dates[k] if dates.count(dates[k]) == 1 else None
            folder = _unique(step or own or stems[k], taken) if len(paths) * len(steps) > 1 else ""
            mask = masks[(k if len(paths) > 1 else j) % len(masks)] if masks else None
            yield Date(path, step or dates[k] or stems[k], folder, mask, image, rows)


def _steps(path: str, job: Job) -> tuple[dict[str, Image | Exception], tuple[str, ...] | None]:
    try:
        try:
            return {**_reading.series_at(path, job.arguments)}, None
        except WrongKindError as refusal:
            image, rows = _table.read(path, job.arguments, refusal)
            return {"": image}, rows
    except FAILURES as error:
        return {"": error}, None


def _check_masks(masks: list[str], images: int) -> None:
    if len(masks) not in (0, 1, images):
        raise ValueError(
            f"there are {len(masks)} masks for {images} image{'s' * (images > 1)}; pass "
            f"{option('mask')} once for all, or once for each, in their order"
        )


def _date_in(name: str) -> str | None:
    for layout, pattern in _IN_A_NAME.items():
        for found in pattern.finditer(name):
            with suppress(ValueError):
                return (
                    datetime.datetime.strptime("".join(found.groups()), layout).date().isoformat()
                )
    return None


def _unique(label: str, taken: set[str]) -> str:
    """Return a folder's name that any system allows, and note that it is taken."""
    name = stem = re.sub(r"[^\w-]+", "_", label)[:100]
    number = 1
    while name.casefold() in taken:
        name = f"{stem}_{(number := number + 1)}"
    taken.add(name.casefold())
    return name

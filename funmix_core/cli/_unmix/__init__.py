"""Unmix images with a library or training polygons, and write maps and tables.

Each choice that the command makes is printed, followed in brackets by the flag
that overrides it.
"""

import argparse
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import funmix_core as fx
from funmix_core.cli._common import listing, plain, say
from funmix_core.cli._unmix import _dates, _folder, _job, _report
from funmix_core.cli._unmix._arguments import EXAMPLES, add_arguments, noting_wildcards
from funmix_core.cli._unmix._pipeline import unmix
from funmix_core.cli._unmix._series import Series

__all__ = ["EXAMPLES", "add_arguments", "run"]


def run(arguments: argparse.Namespace) -> None:
    """Unmix each image into a hidden folder, and move the results into place together."""
    with noting_wildcards(arguments):
        _run(arguments)


def _run(arguments: argparse.Namespace) -> None:
    with _noting_warnings() as warned:
        job = _job.prepare(arguments)
        with _folder.staged(job.folder, arguments.overwrite, job.inputs) as stage:
            series = Series(job, stage, warned)
            for date in _dates.read(job):
                if date.folder:
                    series.add(date)
                else:
                    summary = unmix(job, date, None, stage, warned).summary
            if series.rows:
                series.finish()
    if not series.rows:
        say("\n".join(("", *_report.describe(summary))))
    shown = dict.fromkeys("".join(name.partition("/")[:2]) for name in stage.files)
    say(f"Wrote {listing(shown, 30)} to {job.folder}")
    if failed := [row["name"] for row in series.rows if "error" in row]:
        raise ValueError(
            f"{len(failed)} of {len(series.rows)} images failed ({listing(failed, 6)}), for the "
            "reasons above; the results of the others are complete"
        )


@contextmanager
def _noting_warnings() -> Iterator[list[str]]:
    """Show each warning once, and keep a list of every time that one was given."""
    warned: list[str] = []
    show = warnings.showwarning

    def note(message: Any, *details: Any, **more: Any) -> None:
        if (text := plain(str(message))) not in warned:
            show(text, *details, **more)
        warned.append(text)

    with warnings.catch_warnings():
        warnings.showwarning = note
        for category in (fx.DataWarning, fx.ConvergenceWarning):
            warnings.simplefilter("always", category)
        yield warned

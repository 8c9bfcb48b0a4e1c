"""Several images under one calibration: a folder for each, and what compares them."""

import gc
import os
import shutil
import warnings
from typing import Any

import numpy as np

import funmix_core as fx
from funmix_core import gis, plot
from funmix_core.cli._common import plain, say
from funmix_core.cli._unmix import _folder, _names, _outputs, _picture, _pipeline, _report
from funmix_core.cli._unmix._dates import FAILURES, Date
from funmix_core.cli._unmix._job import Job

_DRAWN_ZONES = 9  # the largest get a panel of their own


class Series:
    """Takes the images one by one. Of all but the first, it keeps only a few numbers."""

    def __init__(self, job: Job, stage: _folder.Stage, warned: list[str]) -> None:
        self.job, self.stage, self.warned = job, stage, warned
        self.rows: list[dict[str, Any]] = []  # for the summary
        self._first: _pipeline.Unmixed | None = None
        self._means: list[np.ndarray] = []  # (panels, c) for each image that did not fail
        self._panels: dict[str, int] = {}  # the title and the index of each zone that is drawn
        self._files = (*_outputs.shared_files(job), *_names.OF_A_SERIES)

    def add(self, date: Date) -> None:
        """Unmix an image, or report why that fails."""
        job, stage = self.job, self.stage
        _folder.require_free(job.folder, self._files, job.arguments.overwrite, job.inputs)
        say(f"\n=== {date.folder} ({plain(date.path)})")
        row = {"name": date.folder, "date": date.label, "image": os.path.abspath(date.path)}
        try:
            outcome = _pipeline.unmix(job, date, self._first, stage, self.warned)
        except (_folder.WriteError, FileExistsError, ConnectionError):
            raise
        except FAILURES as error:
            shutil.rmtree(stage.path / date.folder, ignore_errors=True)
            self.rows.append(row | {"error": (cause := plain(str(error)) or type(error).__name__)})
            warnings.warn(f"{date.folder} is left out: {cause}", fx.DataWarning, stacklevel=1)
            return
        say("\n".join(("", *_report.describe(outcome.summary, brief=self._first is not None))))
        if self._first is None:
            self._begin(outcome, date)
        with _folder.writing(job.folder):
            _pipeline.write_zones(outcome, stage.path, date=date.label, image=date.path)
        drawn = outcome.zones.mean[list(self._panels.values())] if outcome.zones else ()
        self._means.append(np.array([outcome.means, *(x[: len(outcome.names)] for x in drawn)]))
        self.rows.append(row | {"pixels_used": outcome.summary["scene"]["pixels_used"]})
        if outcome.names:
            self.rows[-1]["mean_fractions"] = dict(
                zip(outcome.names, outcome.means.tolist(), strict=True)
            )
        gc.collect()  # a figure's parts refer to each other, and hold the maps until then

    def _begin(self, first: _pipeline.Unmixed, date: Date) -> None:
        self._first = first
        taken = ["library"] * (self.job.library is None) + ["plots' spectra"] * bool(self.job.plots)
        *rest, last = "calibration", *taken
        given = f"{', '.join(rest)} and {last}" if rest else last
        message = f"{date.folder} gives the {given} for all dates"
        if self.rows:
            warnings.warn(f"{message}, since the first failed", fx.DataWarning, stacklevel=1)
        else:
            say(f"As the first image, {message}.")
        if zones := first.zones:
            sizes, names = zones.pixels_used + zones.pixels_left_out, zones.features.names()
            largest = np.argsort(-sizes, kind="stable")[
                : min(_DRAWN_ZONES, np.count_nonzero(sizes))
            ]
            self._panels = {f"Zone {names[k]}": k for k in sorted(largest.tolist())}

    def finish(self) -> None:
        """Write the files that are about all of the images."""
        job, first, folder = self.job, self._first, self.stage.path
        if first is None:
            raise ValueError(f"every image failed; the first so: {self.rows[0]['error']}")
        done, means = (
            [row for row in self.rows if "error" not in row],
            np.stack(self._means, axis=1),
        )
        files = self._files if first.names else _outputs.shared_files(job)
        with _folder.writing(job.folder):
            _pipeline.write_shared(job, first, folder)
            if first.names:
                dates, (table, figure) = [row["date"] for row in done], _names.OF_A_SERIES
                columns: dict[str, Any] = {"date": dates, "folder": [row["name"] for row in done]}
                columns["pixels_used"] = [row["pixels_used"] for row in done]
                columns |= {
                    f"{x}_fraction": means[0, :, k].round(6) for k, x in enumerate(first.names)
                }
                gis.write_csv(folder / table, columns)
                panels = dict(zip(("Whole image", *self._panels), means, strict=True))
                _picture.write(folder / figure, lambda: plot.series(dates, first.names, panels))
            self.stage.files.extend((*files, "summary.json"))
            kept = "format_version", "funmix_version", "settings", "decisions", "validation"
            summary = {key: first.summary[key] for key in kept if key in first.summary}
            summary |= {"images": self.rows, "files": self.stage.files}
            summary["warnings"] = list(dict.fromkeys(self.warned))
            _report.write_summary(folder / "summary.json", summary)
        say("")

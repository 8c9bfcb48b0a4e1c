"""The file of finished runs."""

import json
import os
from pathlib import Path
from typing import Any

from funmix_core.cli._reproduce._methods import Result
from funmix_core.cli._reproduce._plan import Case

_FORMAT, _VERSION = "funmix-reproduce", 1


class Store:
    """Runs by case and method. Those of another setup or other data are kept, but never used."""

    def __init__(self, path: Path, setup: dict[str, Any], origins: dict[str, str]) -> None:
        self._path, self._setup, self._origins = path, setup, origins
        self._runs = self._read()
        self._write()

    def get(self, case: Case, method: str) -> Result | None:
        """Return a run's result, if it is stored."""
        return self._runs.get(self._key(case, method))

    def results(self, cases: list[Case], method: str) -> list[Result]:
        """Return the results of runs that are all stored."""
        return [self._runs[self._key(case, method)] for case in cases]

    def put(self, case: Case, method: str, result: Result) -> None:
        """Store a run, along with any that another process has stored meanwhile."""
        self._runs = {**self._read(), **self._runs, self._key(case, method): result}
        self._write()

    def _key(self, case: Case, method: str) -> str:
        run = {**case._asdict(), **self._setup, "method": method, "data": self._origins[case.scene]}
        return json.dumps(run, sort_keys=True)

    def _read(self) -> dict[str, Result]:
        if not self._path.exists():
            return {}
        try:
            stored = json.loads(self._path.read_text(encoding="utf-8"))
            if stored["format"] != _FORMAT:
                raise ValueError(f"its format is {stored['format']!r}")
            if stored["format_version"] != _VERSION:
                raise ValueError(
                    f"its format version is {stored['format_version']}, not {_VERSION}"
                )
            return {
                json.dumps(entry["run"], sort_keys=True): _result(entry["result"])
                for entry in stored["runs"]
            }
        except (ValueError, KeyError, TypeError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise ValueError(
                f"{self._path} is not a file of runs that this version can read ({cause}); "
                "move it away, or choose another --output"
            ) from error

    def _write(self) -> None:
        runs = [{"run": json.loads(k), "result": v._asdict()} for k, v in self._runs.items()]
        text = json.dumps({"format": _FORMAT, "format_version": _VERSION, "runs": runs}, indent=1)
        self._path.parent.mkdir(parents=True, exist_ok=True)
        draft = self._path.with_name(f".{self._path.name}.{os.getpid()}")
        try:  # an interrupt must leave either the old file or the new one
            draft.write_text(text, encoding="utf-8")
            draft.replace(self._path)
        finally:
            draft.unlink(missing_ok=True)


def _result(fields: dict[str, Any]) -> Result:
    return Result(*(kind(fields[name]) for name, kind in Result.__annotations__.items()))

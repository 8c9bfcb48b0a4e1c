"""A CSV in which a spreadsheet takes text for text."""

import csv
import io
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

# Where a spreadsheet may start a cell, whichever separator it expects, and a formula follows.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@＝＋－＠])")
_NUMBER = re.compile(r"-\d+([.,]\d+)?([eE][-+]?\d+)?")


def write_csv(
    path: str | os.PathLike[str],
    columns: Mapping[str, Any] | Iterable[tuple[str, Any]],
    *,
    append: bool = False,
) -> None:
    """Write a table as UTF-8, in which no text can be taken for a formula.

    Text that starts with ``=``, ``+``, ``-`` or ``@`` and is no number gets a leading ``'``. None
    and NaN become empty cells. A table that is not all ASCII starts with a byte-order mark, without
    which Excel garbles accents.

    Parameters
    ----------
    path : path-like
        The file, which is replaced if it exists.
    columns : mapping, or iterable of pairs
        Each column's heading and its n values.
    append : bool, default False
        If the file exists, add the rows to it, without the headings.
    """
    headings, values = zip(
        *columns.items() if isinstance(columns, Mapping) else columns, strict=True
    )
    if len(lengths := {len(column) for column in values}) > 1:
        raise ValueError(
            f"the columns have {min(lengths)} to {max(lengths)} values; make them alike"
        )
    fresh = not (append and Path(path).exists())
    writer = csv.writer(text := io.StringIO())
    if fresh:
        writer.writerow(map(_cell, headings))
    writer.writerows(zip(*map(_cells, values), strict=True))
    content = text.getvalue()
    encoding = "utf-8-sig" if fresh and not content.isascii() else "utf-8"
    with Path(path).open("wb" if fresh else "ab") as file:
        file.write(content.encode(encoding, "backslashreplace"))


def _cells(column: Any) -> Iterable[Any]:
    if isinstance(column, np.ndarray) and column.dtype.kind in "iuf":
        # As Python's float, a float32 would be written with digits that it does not have.
        numbers = map(str, column) if column.dtype == np.float32 else column.tolist()
        return ["" if gap else x for x, gap in zip(numbers, np.isnan(column).tolist(), strict=True)]
    return map(_cell, column)


def _cell(value: Any) -> str:
    if value is None or (isinstance(value, float | np.floating) and np.isnan(value)):
        return ""
    text = str(value)
    return text if _NUMBER.fullmatch(text) else _FORMULA.sub(r"\1'", text)

"""Find the numbers of a table, under a title, a header, or rows of attributes."""

import re
from collections import Counter

import numpy as np

from ..._call._labels._band_names import band_key
from ._cells import Numbers, Row, is_number, is_value
from ._labels import AXIS, CLASS, NAME, PERCENT, UNIT, like_wavelengths


def find_body(rows: list[Row]) -> tuple[list[Row], list[Row]]:
    """Split off what stands above the numbers, and check that the rest is a rectangle."""
    patterns = [bytes(map(is_number, row.cells)) for row in rows]
    counts = list(map(sum, patterns))
    usual, uses = Counter(patterns).most_common(1)[0] if rows else (b"", 0)
    regular = sum(usual) > 1 and uses > max(3, len(rows) / 2)  # however many words they have
    sizes = Counter[int]()
    for row, count in zip(rows, counts, strict=True):
        sizes[len(row.cells)] += count
    width = max(sizes, key=lambda size: sizes[size], default=0)
    starts = [
        k
        for k, (row, count) in enumerate(zip(rows, counts, strict=True))
        if (count and is_number(row.cells[0]) and len(row.cells) == width)
        or (regular and patterns[k] == usual and len(usual) == width)
        or (count == 1 and len(row.cells) == width and _is_band_value(row))
        or (count > 1 and not row.cells[0].endswith(":") and _is_dense(row, count, width))
    ]
    if not starts or sum(counts[starts[0] :]) < max(2, width / 2):
        raise ValueError("it holds no table of spectra; give a library in a supported format")
    start = first = starts[0]
    # Under the header of a long table, a row that lacks a number is a row all the same.
    while first and counts[first - 1] and len(rows[first - 1].cells) == width:
        first -= 1
    if first and not counts[first - 1] and any(map(AXIS.search, rows[first - 1].cells[1:])):
        start = first
    body: list[Row] = []
    for row, count in zip(rows[start:], counts[start:], strict=True):
        comment = row.cells[0].startswith("#") and len(row.cells) != width
        note = not count and sum(map(bool, row.cells)) == 1 and row.line > rows[starts[-1]].line
        if comment or note:
            continue
        if not body and len(row.cells) == width - 1:  # no cell above the names
            row = as_header(row, width) or row
        cells = row.cells
        if len(cells) == width - 1 and not any(r.cells[-1] for r in rows[start + 1 : start + 2]):
            cells = [*cells, ""]
        if len(cells) < width or any(cells[width:]):
            raise ValueError(
                f"line {row.line} has {len(cells)} cells where the table has {width}; "
                "the file is truncated or is no table of spectra, so check that line"
            )
        body.append(Row(row.line, cells[:width]))
    above = rows[:start]
    # Columns that are empty throughout come from stray delimiters at either edge.
    framed = [row for row in above[-1:] if len(row.cells) == width] + body
    used = [k for k in range(width) if any(row.cells[k] for row in framed)]
    edge = slice(used[0], used[-1] + 1)
    above = [Row(r.line, r.cells[edge]) if len(r.cells) == width else r for r in above]
    return above, [Row(row.line, row.cells[edge]) for row in body]


def _is_dense(row: Row, count: int, width: int) -> bool:
    """Tell a row of the table from a sentence that has numbers in it."""
    last = next(cell for cell in reversed(row.cells) if cell)
    return abs(len(row.cells) - width) <= 1 and (is_number(last) or 2 * count > width)


def as_header(row: Row, width: int) -> Row | None:
    """Return a row as a header of `width` labels, if it can be one."""
    cells = row.cells[1:] if row.cells[0] == "#" and len(row.cells) > width else row.cells
    if cells[0].endswith(":") or any(cells[width:]) or len(cells) < width - 1:
        return None
    if len(cells) == width - 1 and (AXIS.search(cells[0]) or cells[-1].endswith(":")):
        return None
    return Row(row.line, [""] * (width - len(cells)) + cells[:width])


def _is_band_value(row: Row) -> bool:
    return is_number(row.cells[-1]) and any(band_key(cell) for cell in row.cells[-3:-1])


def without_attributes(
    above: list[Row], body: list[Row], decimal: str | None
) -> tuple[list[Row], list[Row], dict[str, list[str]]]:
    """Take out the labelled rows above a column of wavelengths, all but names and units."""
    width = len(body[0].cells)
    wordy = (k + 1 for k, row in enumerate(body) if not is_value(row.cells[0]))
    start = max(wordy, default=0)
    heads = [r for r in above + body[:start] if len(r.cells) == width and r.cells[0][-1:] != ":"]
    units = [row for row in heads[-1:] if all(map(UNIT.fullmatch, row.cells))]
    heads = heads[: len(heads) - len(units)]
    filled = [row for row in heads if all(row.cells[1:])]
    # A row of the table whose wavelength is damaged is no attribute.
    damaged = any(re.search(r"^#.*[!?]$|\d[.,]\d|\d{3}", row.cells[0]) for row in body[:start])
    # A row of classes may give each only above the first of its columns.
    grouped = filled and any(CLASS.search(row.cells[0]) for row in heads if row not in filled)
    if width < 2 or (len(filled) < 2 and not grouped) or len(body) - start < 3 or damaged:
        return above, body, {}
    reader = Numbers(body[start:], decimal)
    if not like_wavelengths(np.array([reader.value(r.cells[0]) for r in body[start:]], float)):
        return above, body, {}
    axes = [row for row in filled if AXIS.search(row.cells[0])][-1:]
    named = [row for row in filled if NAME.fullmatch(row.cells[0]) or not row.cells[0]]
    words = [row for row in filled if not any(map(is_number, row.cells))]
    names = (named or axes or words[-1:] or filled)[0]
    if axes and not units and all(map(PERCENT.search, axes[0].cells[1:])):
        units = [Row(axes[0].line, ["", *["%"] * (width - 1)])]
    header = Row(names.line, [axes[0].cells[0] if axes else "wavelength", *names.cells[1:]])
    rest = {row.cells[0]: row.cells for row in heads if row not in (names, *axes) and row.cells[0]}
    return [header, *units], body[start:], rest

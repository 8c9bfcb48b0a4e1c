"""Find the spectra in a table of cells: in rows or in columns, under any preamble."""

import re
from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._records import decision, remedy
from .._spectra import Spectra, role_of, smooth_axis
from .._units import is_index, unit_in
from ._cells import Numbers, Row, is_missing, is_number, split_rows

_AXIS = re.compile(r"wave ?(len|num)|lambda|λ|^\W*(wl|wvl|wave?|nm|[uµμ]m|microns?)(\W|_|$)", re.I)
_COUNTER = re.compile(r"(band|channel|index|no|nr|id)?[ _.#]*(no|nr|number)?\.?", re.I)
_BAND = re.compile(r"(?:x|r|b|wl|wvl|band|refl?)?[ _]?(\d+(?:[.,]\d+)?)[ _]?(nm|[uµμ]m)?", re.I)
_NAME = re.compile(r"((spectr(a|um)|sample|endmember|material)[ _]?)?names?", re.I)
_UNIT = re.compile(r"[(\[]?(nm|[uµμ]m|%|percent|-|)[)\]]?", re.I)
_PERCENT = re.compile(r"percent(age)?|[(\[]\s*(%|percent)\s*[)\]]|^%$", re.I)


def read_table(text: str, spectra_in: str | None, decimal: str | None) -> tuple[Spectra, int]:
    """Return a table's spectra, and the number of the line on which its numbers start."""
    above, body = _find_body(split_rows(text))
    reader = Numbers(body, decimal)
    width = len(body[0].cells)
    headers = [row for row in (_as_header(row, width) for row in above[-3:]) if row]
    headers = [row for row in headers if sum(map(bool, row.cells)) >= max(width - 1, min(width, 2))]
    units = headers.pop() if headers and all(map(_UNIT.fullmatch, headers[-1].cells)) else None
    if len(headers) > 1 and headers[-1].cells[0].lower() in ("class", "group", "category"):
        headers[-2:] = headers[:-3:-1]  # the row of names goes last
    first = reader.value(body[0].cells[0])
    # A first row of numbers under a word such as "Wavelength" or "Name" is itself the header.
    labelled = first is None or np.isnan(first)
    band_header = _band_header([*headers[-1:], body[0]], reader, labelled=labelled)
    header, data = headers[-1] if headers else None, body
    if header is None and labelled and len(body) > 1 and is_number(body[1].cells[0]):
        header, data = body[0], body[1:]
    axis = _axis_column(header, data, reader)
    layout = spectra_in or _layout(band_header, axis, header, data, reader)
    if layout == "rows":
        found = _from_rows(band_header, headers[-1] if headers else None, body, reader)
    else:
        found = _from_columns(axis, header, data, reader)
        for row in headers[:-1]:
            found.columns[row.cells[0]] = row.cells[width - len(found.values) :]
    if units is not None:
        found.bands["units"] = found.bands.get("units", "") + " " + units.cells[0]
        found.scale = 100.0 if _PERCENT.search(units.cells[-1]) else found.scale
    message = f"The library table has its spectra in {layout}."
    found.notes.append(decision("library layout", message, "spectra_in"))
    if reader.mark == ",":
        message = "Commas in the library's numbers are decimal marks."
        found.notes.append(decision("library decimal mark", message, "decimal"))
    return found, body[0].line


def name_column(labels: list[str]) -> int | None:
    """Find the column whose label says that it holds names."""
    return next((k for k, label in enumerate(labels) if _NAME.fullmatch(label)), None)


def _find_body(rows: list[Row]) -> tuple[list[Row], list[Row]]:
    """Split off what stands above the numbers, and check that the rest is a rectangle."""
    counts = [sum(map(is_number, row.cells)) for row in rows]
    sizes = Counter[int]()
    for row, count in zip(rows, counts, strict=True):
        sizes[len(row.cells)] += count
    width = max(sizes, key=lambda size: sizes[size], default=0)
    starts = [
        k
        for k, (row, count) in enumerate(zip(rows, counts, strict=True))
        if (count and is_number(row.cells[0]) and len(row.cells) == width)
        or (count > 1 and not row.cells[0].endswith(":") and _is_dense(row, count, width))
    ]
    if not starts or sum(counts[starts[0] :]) < max(2, width / 2):
        raise ValueError("it holds no table of spectra; give a library in a supported format")
    start = starts[0]
    body: list[Row] = []
    for row, count in zip(rows[start:], counts[start:], strict=True):
        comment = row.cells[0].startswith("#") and len(row.cells) != width
        note = not count and sum(map(bool, row.cells)) == 1 and row.line > rows[starts[-1]].line
        if comment or note:
            continue
        if not body and len(row.cells) == width - 1:  # no cell above the names
            row = _as_header(row, width) or row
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


def _as_header(row: Row, width: int) -> Row | None:
    cells = row.cells[1:] if row.cells[0] == "#" and len(row.cells) > width else row.cells
    if cells[0].endswith(":") or any(cells[width:]) or len(cells) < width - 1:
        return None
    if len(cells) == width - 1 and (_AXIS.search(cells[0]) or cells[-1].endswith(":")):
        return None
    return Row(row.line, [""] * (width - len(cells)) + cells[:width])


def _like_wavelengths(values: NDArray[Any]) -> bool:
    """Tell whether values run one way, bar overlaps, over a range that light can have."""
    if values.size < 2 or not np.all(values > 0) or is_index(values):
        return False
    steps = np.diff(values) * np.sign(values[-1] - values[0])
    ratios = values[1:] / values[:-1]
    low, high = values.min(), values.max()
    plausible = low >= 150 or (0.15 <= low < 30 and 0.7 <= high < 300)
    if high < 1.3 and steps.size > 10:  # a rising spectrum, unless it is evenly spaced
        usual = np.median(steps)
        plausible = plausible and np.mean(np.abs(steps - usual) < 0.5 * usual) > 0.8
    gentle = ratios.max() < 5 and ratios.min() > 0.2
    return bool(plausible and gentle and np.mean(steps > 0) >= 0.9)


def _band_header(
    rows: list[Row], reader: Numbers, *, labelled: bool
) -> tuple[Row, list[int], NDArray[Any]] | None:
    """Find a row that labels columns with wavelengths or band numbers."""
    for row in rows:
        found = {
            k: value
            for k, cell in enumerate(row.cells)
            if (label := _BAND.fullmatch(cell)) or is_number(cell)
            if (value := reader.value(label[1] if label else cell)) is not None
        }
        values = np.array(list(found.values()))
        if values.size < 2:
            continue
        corner = row.cells[0].lower()
        titled = corner in ("class", "id", "") or _NAME.fullmatch(corner) or _AXIS.search(corner)
        if is_index(values) or _like_wavelengths(values) or (titled and values.min() > 0.1):
            return row, list(found), values
        if row is not rows[-1] and not labelled:
            break
    return None


def _axis_column(header: Row | None, data: list[Row], reader: Numbers) -> int | None:
    """Find the column of wavelengths."""
    labels = header.cells if header else []
    for k, label in enumerate(labels):
        if _AXIS.search(label) and len(data) > 1 and is_number(data[1].cells[k]):
            return k
    for k in range(min(2, len(data[0].cells) - 1)):
        if labels and (_NAME.fullmatch(labels[k]) or labels[k].lower() == "id"):
            break
        values = np.array([reader.value(row.cells[k]) or np.nan for row in data])
        if _like_wavelengths(values):
            return k
        if not is_index(np.nan_to_num(values)):
            break
    return None


def _layout(
    band_header: Any, axis: int | None, header: Row | None, data: list[Row], reader: Numbers
) -> str:
    width = len(data[0].cells)
    if band_header is None and axis is not None:
        return "columns"
    if band_header is not None and axis is None:
        return "rows"
    if axis is not None:
        if header is not None:
            named = _AXIS.search(header.cells[axis]) or is_index(band_header[2])
            return "columns" if named else "rows"
        if max(width, len(data)) >= 5 * min(width, len(data)):
            return "columns" if len(data) > width else "rows"
    elif reader.value(data[-1].cells[0]) is None:
        return "rows"
    elif header is not None:
        return "columns"
    elif found := smooth_axis(np.array([reader.values(r, list(range(width))) for r in data])):
        return found
    raise ValueError(f"its spectra could lie in rows or in columns; {remedy('spectra_in')}")


def _from_rows(band_header: Any, header: Row | None, body: list[Row], reader: Numbers) -> Spectra:
    width, centres = len(body[0].cells), None
    if band_header is not None:
        header, bands, centres = band_header
        body = [row for row in body if header and row.line > header.line]
        stray = sorted(set(range(bands[0], bands[-1])) - set(bands))
        stray += [k for k in (bands[0] - 1, bands[-1] + 1) if _is_lost_band(k, header, body)]
        if stray:
            raise ValueError(f"column {stray[0] + 1} has no wavelength; correct or delete it")
    else:
        words = [k for k in range(width) if not _is_value(body[0].cells[k])]
        bands = list(range(words[-1] + 1 if words else 0, width))
    if not body or len(bands) < 2:
        raise ValueError("it holds no rows of spectra; give a library in a supported format")
    found = Spectra(np.array([reader.values(row, bands) for row in body]))
    others = sorted(set(range(width)) - set(bands))
    labels = [(header.cells[k] if header else "") or f"column {k + 1}" for k in others]
    columns = [[row.cells[k] for row in body] for k in others]
    found.columns = dict(zip(labels, columns, strict=True))
    if columns:
        wordy = (k for k, column in enumerate(columns) if not all(map(_is_value, column)))
        named = name_column(labels)
        found.names = columns[next(wordy, 0) if named is None else named]
    said = {label.lower().replace("_", " "): set(c) for label, c in found.columns.items()}
    for key in ("measurement units", "units"):
        if key in said and all(_PERCENT.search(cell) for cell in said[key]):
            found.scale = 100.0
    if centres is not None and header is not None:
        hints = [header.cells[bands[0]], header.cells[0], *said.get("wavelength units", ())]
        found.bands = {"wavelengths": centres, "units": next(filter(unit_in, hints), "")}
    return found


def _from_columns(
    axis: int | None, header: Row | None, data: list[Row], reader: Numbers
) -> Spectra:
    width = len(data[0].cells)
    labels = header.cells if header else [""] * width
    # Columns without a single number hold remarks.
    used = [k for k in range(width) if any(is_number(row.cells[k]) for row in data)]
    table = np.full((width, len(data)), np.nan)
    table[used] = np.array([reader.values(row, used) for row in data]).T
    remarks = [k for k in range(width) if k not in used and any(r.cells[k] for r in data)]
    counters = [
        k for k in range(min(width, 2)) if _COUNTER.fullmatch(labels[k]) and is_index(table[k])
    ]
    kept = [k for k in range(width) if k != axis and k not in counters + remarks]
    if not kept:
        raise ValueError("it holds wavelengths but no spectra; give a file of spectra")
    found = Spectra(table[kept], [labels[k] for k in kept] if header else None)
    if axis is not None:
        for k in kept:
            repeated = _AXIS.search(labels[k]) or role_of(labels[k]) == "wavelengths"
            if repeated and not np.array_equal(table[k], table[axis]):
                raise ValueError(
                    f"column {k + 1} is a second column of wavelengths; "
                    "save each spectrum as a file in a folder, and give the folder"
                )
        found.bands = {"wavelengths": table[axis], "units": labels[axis]}
    if all(_PERCENT.search(labels[k]) for k in kept):
        found.scale = 100.0
    return found


def _is_lost_band(column: int, header: Any, body: list[Row]) -> bool:
    """Tell a band whose wavelength is damaged from a column of attributes beside the bands."""
    if not 0 < column < len(header.cells):
        return False
    label = header.cells[column]
    damaged = is_missing(label) or re.search(r"^#.*[!?]$|\d[.,]\d|\d{3}", label)
    return bool(damaged) and all(is_number(row.cells[column]) for row in body)


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_missing(cell)

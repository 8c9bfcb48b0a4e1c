"""Find the spectra in a table of cells: in rows or in columns, under any preamble."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._base._checks import label_key, listing
from ..._call._labels._band_names import band_key, states_wavelength
from ..._call._labels._wavelengths import unit_in
from .._files import Request
from .._metadata._spectra import FEW_BANDS, IF_POINTS, TABLE_LAYOUT, Spectra, role_of, smooth_axis
from .._records import advice, decision
from ._body import as_header, find_body, without_attributes
from ._cells import Numbers, Row, is_missing, is_number, is_value, split_rows
from ._labels import (
    AXIS,
    IDENTIFIER,
    NAME,
    PERCENT,
    PROPERTY,
    UNIT,
    counts_up,
    is_attribute,
    is_axis,
    is_counter,
    like_wavelengths,
    name_column,
    not_spectra,
    numbered_series,
)
from ._long import read_long

_BAND = re.compile(r"(?:x|r|b|wl|wvl|band|refl?)?[ _]?(\d+(?:[.,]\d+)?)[ _]?(nm|[uµμ]m)?", re.I)

# A header, the columns of its bands, and their wavelengths unless it has names for them.
BandHeader = tuple[Row, list[int], NDArray[Any] | None]


def read_table(text: str, request: Request, *, axis_first: bool = False) -> tuple[Spectra, int]:
    """Return a table's spectra, and the number of the line on which its numbers start.

    With `axis_first`, the file has declared that its first column holds the wavelengths.
    """
    return read_rows(split_rows(text), request, axis_first=axis_first)


def read_rows(
    rows: list[Row], request: Request, *, axis_first: bool = False
) -> tuple[Spectra, int]:
    """Do the same for a table that has been split into cells."""
    spectra_in = "columns" if axis_first else request.spectra_in
    decimal = request.decimal
    above, body = find_body(rows)
    attributes: dict[str, list[str]] = {}
    if spectra_in != "rows":
        above, body, attributes = without_attributes(above, body, decimal)
    reader = Numbers(body, decimal)
    width = len(body[0].cells)
    headers = [row for row in (as_header(row, width) for row in above[-3:]) if row]
    headers = [row for row in headers if sum(map(bool, row.cells)) >= max(width - 1, min(width, 2))]
    units = headers.pop() if headers and all(map(UNIT.fullmatch, headers[-1].cells)) else None
    first = reader.value(body[0].cells[0])
    # A first row of numbers under a word such as "Wavelength" or "Name" is itself the header.
    labelled = first is None or np.isnan(first)
    band_header = _band_header([*headers[-1:], body[0]], reader, labelled=labelled)
    header, data = headers[-1] if headers else None, body
    if header is None and labelled and len(body) > 1 and is_number(body[1].cells[0]):
        header, data = body[0], body[1:]
    attributes |= {row.cells[0]: row.cells for row in headers[:-1]}
    unbanded = band_header is None or (headers and band_header[0] is body[0])
    if unbanded and spectra_in is None and (found := read_long(header, data, reader)):
        layout = "one row for each spectrum and band"
    else:
        axis = 0 if axis_first else _axis_column(header, data, reader)
        if not axis_first:
            band_header, axis = _borne_out(band_header, axis, header, body, reader, spectra_in)
        spectra_in = spectra_in or _layout(band_header, axis, header, data, reader, request)
        layout = f"its spectra in {spectra_in}"
        if spectra_in == "rows":
            found = _from_rows(band_header, headers[-1] if headers else None, body, reader, request)
        else:
            found = _from_columns(axis, header, data, reader, attributes)
    if units is not None:
        found.bands["units"] = found.bands.get("units", "") + " " + units.cells[0]
        found.scale = 100.0 if PERCENT.search(units.cells[-1]) else found.scale
    message = f"{TABLE_LAYOUT} {layout}."
    found.notes.append(decision("library layout", message, "spectra_in"))
    if reader.mark == ",":
        message = "Commas in the library's numbers are decimal marks."
        found.notes.append(decision("library decimal mark", message, "decimal"))
    return found, body[0].line


def _band_header(rows: list[Row], reader: Numbers, *, labelled: bool) -> BandHeader | None:
    """Find a row that labels columns with wavelengths, band numbers or band names."""
    for row in rows:
        found = {
            k: value
            for k, cell in enumerate(row.cells)
            if (label := _BAND.fullmatch(cell)) or is_number(cell)
            if (value := reader.value(label[1] if label else cell)) is not None
        }
        named = [k for k, cell in enumerate(row.cells) if not is_number(cell) and _is_band(cell)]
        keys = [band_key(row.cells[k]) for k in named]
        # Spectra too may be called red and green, and the number in B8 is no wavelength.
        visible = set(keys) <= {"red", "green", "blue"} and is_number(rows[-1].cells[0])
        if len(named) > max(1, len(found) - all(keys)) and not visible:
            return row, named, None
        values = np.array(list(found.values()))
        if values.size < 2:
            continue
        titled = _is_title(row.cells[0])
        if row is not rows[0] and not titled and values.min() < 150:
            break  # a spectrum under a header, however much it looks like micrometres
        stated = titled or all(states_wavelength(row.cells[k]) for k in found)
        if counts_up(values) or like_wavelengths(values) or (stated and values.min() > 0.1):
            return row, list(found), values
        if row is not rows[-1] and not labelled:
            break
    return None


def _borne_out(
    band_header: BandHeader | None,
    axis: int | None,
    header: Row | None,
    body: list[Row],
    reader: Numbers,
    spectra_in: str | None,
) -> tuple[BandHeader | None, int | None]:
    """Give up a row or a column of wavelengths that nothing labels, if it is rather a spectrum."""

    def table() -> NDArray[Any]:
        rows = [row for row in body if row is not header]
        return np.array([[reader.value(cell) for cell in row.cells] for row in rows], float)

    verdicts: dict[str, bool | None] = {}
    if band_header and spectra_in != "columns":
        first, bands, centres = band_header
        titled = _is_title(first.cells[0]) or first is not body[0] or first is header
        verdicts["row"] = True
        if not titled and centres is not None and like_wavelengths(centres):
            verdicts["row"] = is_axis(centres, table()[1:, bands])
    if axis is not None and spectra_in != "rows":
        titled = header is not None and _is_title(header.cells[axis])
        values = None if titled else table()
        verdicts["column"] = values is None or is_axis(values[:, axis], values[:, axis + 1 :])
    if None in verdicts.values() and True not in verdicts.values():
        doubtful = next(side for side, verdict in verdicts.items() if verdict is None)
        raise ValueError(
            f"its first {doubtful} could be wavelengths or reflectance; label it 'wavelength', or "
            "else give the bands their wavelengths or names"
            + ("" if spectra_in else f", or {advice('spectra_in')}")
        )
    row, column = verdicts.get("row", True), verdicts.get("column", True)
    return band_header if row else None, axis if column else None


def _is_title(corner: str) -> bool:
    """Tell a cell that heads names, or a row or a column of bands."""
    usual = re.fullmatch(r"class|id|x|bands?|cent(er|re)s?|", corner, re.IGNORECASE)
    return bool(usual or NAME.fullmatch(corner) or AXIS.search(corner))


def _is_band(label: str) -> bool:
    return bool(band_key(label) or states_wavelength(label)) and not role_of(label)


def _axis_column(header: Row | None, data: list[Row], reader: Numbers) -> int | None:
    """Find the column of wavelengths."""
    labels = header.cells if header else [""] * len(data[0].cells)

    def column(k: int) -> NDArray[Any]:
        return np.array([reader.value(row.cells[k]) for row in data], float)

    found = [k for k, label in enumerate(labels) if AXIS.search(label)]
    if found := [k for k in found if len(data) > 1 and is_number(data[1].cells[k])]:
        # A spectrum may be called "Wave foam".
        sure = [k for k in found if role_of(labels[k]) == "wavelengths"]
        return (sure or [k for k in found if like_wavelengths(column(k))] or found)[0]
    for k in range(min(3, len(labels) - 1)):
        if NAME.fullmatch(labels[k]) or labels[k].lower() == "id":
            break
        if like_wavelengths(column(k)):
            return None if is_attribute(labels[k]) and _describes_rows(labels[k + 1 :]) else k
        if not (is_counter(labels[k], column(k)) or _band_names(labels[k], data, k)):
            break
    return None


def _describes_rows(labels: list[str]) -> bool:
    """Tell the header of a table of samples, which has their positions, classes or bands."""
    return sum(bool(PROPERTY.fullmatch(x) or _is_band(x) or is_number(x)) for x in labels) > 1


def _band_names(label: str, data: list[Row], column: int) -> tuple[str, ...] | None:
    """Return a column if it names a band in each row."""
    names = tuple(row.cells[column] for row in data)
    banded = len(set(names)) == len(names) > 1 and all(map(_is_band, names))
    return (
        names if banded and (label.lower().startswith("band") or not is_attribute(label)) else None
    )


def _layout(
    band_header: Any,
    axis: int | None,
    header: Row | None,
    data: list[Row],
    reader: Numbers,
    request: Request,
) -> str:
    width = len(data[0].cells)
    if band_header is None and axis is not None:
        return "columns"
    if band_header is not None and axis is None:
        return "rows"
    if axis is not None:
        if header is not None:
            centres = band_header[2]
            if centres is None:
                return "rows" if _is_band(header.cells[axis]) else "columns"
            return "columns" if AXIS.search(header.cells[axis]) or counts_up(centres) else "rows"
        if max(width, len(data)) >= 5 * min(width, len(data)):
            return "columns" if len(data) > width else "rows"
    elif _band_names(header.cells[0] if header else "", data, 0):
        return "columns"
    elif header is not None:
        if found := _layout_by_labels(header.cells, data, reader, request.class_column):
            return found
    elif reader.value(data[-1].cells[0]) is None:
        return "rows"
    elif found := smooth_axis(np.array([reader.values(r, list(range(width))) for r in data])):
        return found
    fix = advice("spectra_in") + (f", or {IF_POINTS}" if header else "")
    raise ValueError(f"its spectra could lie in rows or in columns; {fix}")


def _layout_by_labels(
    labels: list[str], data: list[Row], reader: Numbers, class_column: str | None
) -> str | None:
    """Say how a table without wavelengths holds its spectra; None if it could be either way."""
    columns = list(zip(*(row.cells for row in data), strict=True))
    if any(_is_named(label, class_column) for label in labels):
        return "rows"
    of_bands = re.fullmatch(r"(band|chan(nel)?|detector)s?[ _]?(no|number|name)?", labels[0], re.I)
    if of_bands and len(set(columns[0])) == len(data):
        return "columns"
    wordy = [x for x, cells in zip(labels, columns, strict=True) if not any(map(is_value, cells))]
    rules = NAME.fullmatch, IDENTIFIER.fullmatch, re.compile(r"(?i)name|^(lc|lulc|species)").search
    naming = any(rule(label[:100]) for label in wordy for rule in rules)
    if naming or not is_value(columns[0][-1]) or _holds_samples(labels, columns[0]):
        return "rows"
    # Columns such as SAMPLE_1, SAMPLE_2, ... are spectra in a laboratory and bands in a GIS.
    series = next(iter(numbered_series(labels)), [])
    if len(series) > FEW_BANDS and _is_ordered(_values(data, series, reader)):
        return "rows" if wordy and labels[0].lower().endswith("id") else None
    if not wordy:
        return "columns"
    # A word in every row may label a spectrum, or remark on a band.
    numeric = [k for k, label in enumerate(labels) if label not in wordy]
    is_spectrum = (
        len(data) > FEW_BANDS and numeric and _is_ordered(_values(data, numeric, reader).T)
    )
    return "columns" if is_spectrum else None


def _values(data: list[Row], columns: list[int], reader: Numbers) -> NDArray[Any]:
    return np.array([[reader.value(row.cells[k]) for k in columns] for row in data], float)


def _is_ordered(values: NDArray[Any]) -> bool:
    """Tell whether neighbouring columns are more alike than others, as bands are.

    Along a smooth spectrum, values four bands apart differ about four times as much as neighbours
    do. Among separate spectra, however similar, the distance makes no difference.
    """
    clean = np.nan_to_num(values)
    near, far = (np.median(np.abs(clean[:, lag:] - clean[:, :-lag])) for lag in (1, 4))
    return bool(far > 2 * near)


def _holds_samples(labels: list[str], first: tuple[str, ...]) -> bool:
    """Tell rows that have a class, a position, a feature's key, or a `first` cell in common."""
    labels = [label.lower() for label in labels]
    shared = IDENTIFIER.fullmatch(labels[0]) and labels[0].endswith("id")
    telling = (
        r"class([ _]?(id|code|name))?|label|lat(itude)?|northing|(ogc_)?fid_?|(object|point)id"
    )
    return bool(
        any(re.fullmatch(telling, label) for label in labels)
        or ({"x", "y"} < set(labels) or {"row", "col"} < set(labels))
        or (shared and len(set(first)) < len(first))
    )


def _is_named(label: str, name: str | None) -> bool:
    return name not in (None, "none") and label_key(label) == label_key(str(name))


def _from_rows(
    band_header: Any, header: Row | None, body: list[Row], reader: Numbers, request: Request
) -> Spectra:
    width, centres = len(body[0].cells), None
    alike = []
    if band_header is not None:
        header, bands, centres = band_header
        body = [row for row in body if header and row.line > header.line]
        alike = [] if centres is not None else _like_bands(band_header[0].cells, bands, body)
        if len(alike) > len(bands) or request.keep_auxiliary:
            bands = sorted(bands + alike)
        near = sorted(set(range(bands[0] - 1, bands[-1] + 2)) - set(bands))
        inner = range(bands[0], bands[-1])
        lost = [k for k in near if _is_lost_band(k, header, body, inner=k in inner)]
        if lost and centres is not None:
            raise ValueError(f"column {lost[0] + 1} has no wavelength; correct or delete it")
    else:
        bands = _unlabelled_bands(header, body, reader)
    bands = [k for k in bands if not (header and _is_named(header.cells[k], request.class_column))]
    if not body or len(bands) < 2:
        raise ValueError(f"it holds no rows of spectra; give a file of spectra, or {IF_POINTS}")
    found = Spectra(np.array([reader.values(row, bands) for row in body]))
    others = sorted(set(range(width)) - set(bands))
    labels = [(header.cells[k] if header else "") or f"column {k + 1}" for k in others]
    columns = [[row.cells[k] for row in body] for k in others]
    found.columns = dict(zip(labels, columns, strict=True))
    if (named := _naming_column(labels, columns)) is not None:
        found.names = columns[named]
    numeric = [
        x for x, c in found.columns.items() if all(map(is_value, c)) and any(map(is_number, c))
    ]
    if numeric:
        message = f"Columns of numbers that are attributes, and not bands: {listing(numeric)}."
        keyword = "keep_auxiliary" if set(alike) - set(bands) else "class_column"
        found.notes.append(decision("library attributes", message, keyword))
    said = {label.lower().replace("_", " "): set(c) for label, c in found.columns.items()}
    for key in ("measurement units", "units"):
        # Catalogues say "percent" of fractions too, and whole collections are never that dark.
        fractions = len(body) > 1 and 0.3 < np.nan_to_num(found.values).max() <= 1.2
        if key in said and all(PERCENT.search(cell) for cell in said[key]) and not fractions:
            found.scale = 100.0
    if centres is not None and header is not None:
        hints = [header.cells[bands[0]], header.cells[0], *said.get("wavelength units", ())]
        found.bands = {"wavelengths": centres, "units": next(filter(unit_in, hints), "")}
    elif header is not None:
        found.bands = {"band_names": tuple(header.cells[k] for k in bands)}
    return found


def _like_bands(labels: list[str], bands: list[int], body: list[Row]) -> list[int]:
    """Find the other numbered columns whose labels are built as the bands' are: V1-A for B1-A."""
    forms = [re.sub(r"^[^\W\d_]+[ _]?\d{1,3}(?!\d)", "#", label) for label in labels]
    known = {forms[k] for k in bands if forms[k] != labels[k]}
    others = {k for series in numbered_series(labels) for k in series} - set(bands)
    return [k for k in others if forms[k] in known and all(is_value(r.cells[k]) for r in body)]


def _unlabelled_bands(header: Row | None, body: list[Row], reader: Numbers) -> list[int]:
    """Take the numeric columns that are no attributes, by their labels or by their values."""
    cells = body[0].cells
    bands = [k for k, cell in enumerate(cells) if is_value(cell)]
    if header is not None:
        bands = [k for k in bands if header.cells[k] and not is_attribute(header.cells[k])]
    else:  # the longest run, which need not be the last
        runs = np.split(bands, np.flatnonzero(np.diff(bands) > 1) + 1)
        bands = max(reversed(runs), key=len).tolist()
    table = np.array([reader.values(row, bands) for row in body]).T
    whole = np.all(table == np.round(table), axis=1) & table.any(axis=1)
    if whole.mean() >= 0.5:  # The bands are whole numbers too, so codes stand out only by label.
        labels = [header.cells[k] for k in bands] if header else []
        series = [at for group in numbered_series(labels) for at in group]
        whole &= 2 * len(series) > len(bands)
        whole[series] = False
    return [k for k, coded in zip(bands, whole, strict=True) if not coded]


def _naming_column(labels: list[str], columns: list[list[str]]) -> int | None:
    """Prefer a column labelled as names, then words, then any that tells the spectra apart."""
    if (named := name_column(labels)) is not None:
        return named
    varied = [k for k, column in enumerate(columns) if len(set(column)) > 1]
    wordy = [k for k, column in enumerate(columns) if not all(map(is_value, column))]
    numbers = [k for k in varied if not PROPERTY.fullmatch(labels[k])]
    return next(iter([k for k in wordy if k in varied] + numbers[:1] + wordy), None)


def _from_columns(
    axis: int | None,
    header: Row | None,
    data: list[Row],
    reader: Numbers,
    attributes: dict[str, list[str]],
) -> Spectra:
    width = len(data[0].cells)
    labels = header.cells if header else [""] * width
    # Columns without a single number hold remarks.
    used = [k for k in range(width) if any(is_number(row.cells[k]) for row in data)]
    table = np.full((width, len(data)), np.nan)
    table[used] = np.array([reader.values(row, used) for row in data]).T
    remarks = [k for k in range(width) if k not in used and any(r.cells[k] for r in data)]
    counters = [k for k in used if k != axis and is_counter(labels[k], table[k])]
    kept = [k for k in range(width) if k != axis and k not in counters + remarks]
    if not kept:
        raise ValueError("it holds wavelengths but no spectra; give a file of spectra")
    found = Spectra(table[kept], [labels[k] for k in kept] if header else None)
    found.auxiliary = not_spectra([labels[k] for k in kept], table[kept])
    found.columns = {key: [cells[k] for k in kept] for key, cells in attributes.items()}
    if counters:
        message = f"Columns that count rows: {listing(labels[k] or k + 1 for k in counters)}."
        found.notes.append(decision("library counters", message, "spectra_in"))
    if axis is not None:
        if 2 * np.unique(table[axis]).size <= np.count_nonzero(table[axis]):
            raise ValueError(
                "its wavelengths repeat, as if spectra followed one another; label the columns "
                "name, wavelength and reflectance, or give each spectrum a column"
            )
        for k in kept:
            labelled = AXIS.search(labels[k]) and like_wavelengths(table[k])
            if not labelled and role_of(labels[k]) != "wavelengths":
                continue
            ratio = table[k] / np.where(table[axis] > 0, table[axis], np.nan)
            if not any(np.allclose(ratio, unit, equal_nan=True) for unit in (1, 1e3, 1e-3)):
                raise ValueError(
                    f"column {k + 1} is a second column of wavelengths; "
                    "save each spectrum as a file in a folder, and give the folder"
                )
            found.auxiliary.add(kept.index(k))
        found.bands = {"wavelengths": table[axis], "units": labels[axis]}
    if names := next(filter(None, (_band_names(labels[k], data, k) for k in remarks)), None):
        found.bands["band_names"] = names
    elif remarks:
        message = f"Columns of text are left out: {listing(labels[k] or k + 1 for k in remarks)}."
        found.notes.append(decision("library remarks", message, "spectra_in"))
    spectra = [labels[k] for at, k in enumerate(kept) if at not in found.auxiliary]
    if all(map(PERCENT.search, spectra)):
        found.scale = 100.0
    return found


def _is_lost_band(column: int, header: Any, body: list[Row], *, inner: bool) -> bool:
    """Tell a band whose wavelength is damaged from a column of attributes among the bands."""
    if not 0 < column < len(header.cells):
        return False
    label = header.cells[column]
    rule = r"^#.*[!?]$|\d[.,]\d|\d{3}" + (r"|^\d|\d\d" if inner else "")
    damaged = is_missing(label) or re.search(rule, label)
    return bool(damaged) and all(is_number(row.cells[column]) for row in body)

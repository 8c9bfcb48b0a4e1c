"""Text libraries: plain tables, and the archives that describe a table in lines above it."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from ._cells import split_labels
from ._files import read_text
from ._records import decision, listing, remedy
from ._spectra import Spectra, role_of
from ._table import name_column, read_table

_USGS_TITLE = re.compile(r"\s*\S+\s+Record=\s*\d+:\s*(.*)")
_ARCHIVE_KEY = re.compile(r"^ *([XY] Units|.* X Values?|Additional Information) *:.*", re.I | re.M)


def read_spectra(path: Path, spectra_in: str | None, decimal: str | None) -> Spectra:
    """Read a text file of one or many spectra."""
    text = read_text(path)
    title, _, rest = text.lstrip().partition("\n")
    if usgs := _USGS_TITLE.match(title):
        found, _ = read_table("\n" + rest, "columns", decimal)
        return Spectra(found.values, [" ".join(usgs[1].split())])
    plot = title.startswith("ENVI ASCII Plot File")
    described = re.search(r"^\s*[XY] Units\s*:", text[:20_000], re.MULTILINE | re.IGNORECASE)
    # The prose above an archive's numbers can look like a table, so it is blanked out.
    keys = list(_ARCHIVE_KEY.finditer(text[:20_000])) if described else []
    cut = keys[-1].end() if keys else 0
    table = "\n" * text.count("\n", 0, cut) + text[cut:]
    found, start = read_table(table, "columns" if plot or described else spectra_in, decimal)
    pairs = (line.partition(":") for line in text.split("\n", start)[: start - 1])
    fields = {key.strip().lower(): " ".join(value.split()) for key, _, value in pairs}
    if plot:
        _describe_plot(found, fields)
    elif described:
        _describe_archive(found, fields)
    if len(found.values) == 1 and not found.names:
        found.names = [path.stem]
    return found


def usgs_role(path: Path) -> str | None:
    """Say what a USGS text record holds: "spectrum", a role, or None if it is no such record."""
    with path.open("rb") as file:
        usgs = _USGS_TITLE.match(file.readline(300).decode("latin-1"))
    return (role_of(usgs[1]) or "spectrum") if usgs else None


def usgs_wavelength_files(folder: Path) -> list[Path]:
    """List the wavelength records of a folder, or else of the one above, as splib07 has them."""
    for place in (folder, folder.resolve().parent):
        named = [p for p in sorted(place.glob("*.txt")) if "wave" in p.name.lower()]
        if found := [p for p in named if p.is_file() and usgs_role(p) == "wavelengths"]:
            return found
    return []


def add_usgs_wavelengths(found: Spectra, records: dict[str, Spectra]) -> None:
    """Give a USGS spectrum the wavelength record that has as many channels."""
    count = found.values.shape[1]
    fitting = {name: r for name, r in records.items() if r.values.shape[1] == count}
    if len({record.values.tobytes() for record in fitting.values()}) != 1:
        cause = f"{listing(fitting)} all have" if fitting else "no wavelength file beside it has"
        raise ValueError(f"{cause} its {count} channels; {remedy('wavelengths')}")
    name, record = next(iter(fitting.items()))
    found.bands = {"wavelengths": record.values[0], "units": "".join(record.names or ())}
    message = f"The library's wavelengths come from {name}."
    found.notes.append(decision("library wavelengths", message, "wavelengths"))


def read_attributes(path: Path, names: list[str]) -> dict[str, list[str]]:
    """Read a CSV of attributes, one row a spectrum, in the order of `names`."""
    rows = [row.cells for row in split_labels(read_text(path))]
    while len(rows) > 1 and sum(map(bool, rows[0])) < min(2, len(rows[-1])):
        del rows[0]  # a title
    labels, *rows = rows or [[""]]
    rows = [row + [""] * (len(labels) - len(row)) for row in rows]
    key = name_column(labels)
    listed = [_key(row[key or 0]) for row in rows]
    wanted = [_key(name) for name in names]
    if listed != wanted:
        if len(set(listed)) == len(listed) and set(wanted) <= set(listed):
            by_name = dict(zip(listed, rows, strict=True))
            rows = [by_name[name] for name in wanted]
        elif len(rows) != len(names) or (key is not None and _differs(listed, wanted)):
            raise ValueError(
                f"the {len(rows)} rows of {path.name} do not name the library's {len(names)} "
                f"spectra; correct it, or {remedy('class_column')} with 'none'"
            )
    keyed = key is not None or set(wanted) <= set(listed)
    kept = [k for k in range(len(labels)) if not keyed or k != (key or 0)]
    return {labels[k]: [row[k] for row in rows] for k in kept}


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def _differs(listed: list[str], wanted: list[str]) -> bool:
    """Tell another order, or other spectra, from a few names spelled differently."""
    wrong = [a for a, b in zip(listed, wanted, strict=True) if a != b]
    return 5 * len(wrong) > len(wanted) or not set(wrong).isdisjoint(wanted)


def _describe_plot(found: Spectra, fields: dict[str, str]) -> None:
    labels = [value for key, value in fields.items() if re.fullmatch(r"column \d+", key)]
    if len(labels) == len(found.values):  # the first column was not recognised as the axis
        found.bands, found.values = {"wavelengths": found.values[0]}, found.values[1:]
    if len(labels) != len(found.values) + 1:
        raise ValueError(f"it names {len(labels)} columns but holds another number; check it")
    found.names = [label.partition("~~")[0].strip() for label in labels[1:]]
    found.bands["units"] = labels[0]


def _describe_archive(found: Spectra, fields: dict[str, Any]) -> None:
    """Apply the "Key: value" lines of an ECOSTRESS or ASTER file."""
    if found.bands.get("wavelengths") is None and len(found.values) == 2:
        found.bands, found.values = {"wavelengths": found.values[0]}, found.values[1:]
    if len(found.values) != 1 or "wavelengths" not in found.bands:
        raise ValueError("it has an ECOSTRESS header but no two columns under it; check the file")
    declared, count = fields.get("number of x values", ""), found.values.shape[1]
    if declared.isdecimal() and count < int(declared) - 1:
        raise ValueError(f"it is truncated, with {count} of {declared} values; copy it again")
    quantity = fields.get("y units", "").lower()
    if re.search("emissiv|transmi|absorb", quantity) and "reflect" not in quantity:
        raise ValueError(f"it holds {quantity}; give spectra of reflectance")
    measured = np.nan_to_num(found.bands["wavelengths"]) > 0  # some files end in a row of zeros
    found.values = found.values[:, measured]
    centres = found.bands["wavelengths"][measured]
    found.bands = {"wavelengths": centres, "units": fields.get("x units", "")}
    found.names = [fields["name"]] if fields.get("name") else None
    found.scale = 100.0 if re.search("percent|%", quantity) else None
    keys = ("class", "type", "subclass", "genus", "species", "particle size")
    found.columns = {key: [fields[key]] for key in keys if fields.get(key)}

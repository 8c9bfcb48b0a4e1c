"""What a column of a table is, and libraries from spectrometers and spreadsheets."""

import struct

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose

from funmix_core.io import Image, match, read_library

from .writers import CENTRES, SCENE, SPECTRA, write_rows

N = len(CENTRES)
EXTRAS = {
    "Unnamed: 0": range(N),
    "FID": range(5, 5 + N),
    "row_number": range(1, N + 1),
    "band_id": [*range(1, 20), *range(30, 51)],
    "anything": range(100, 100 + N),
    "countdown": range(N, 0, -1),
    "every other": range(0, 2 * N, 2),
    "L (W/m2/sr/nm)": SPECTRA[0] * 2,
    "detector": [1] * 15 + [2] * 15 + [3] * 10,
    "class_code": [7] * N,
    "use": [0] * 3 + [1] * 37,
    "Target radiance": 900 * SPECTRA[0],
    "a_std": SPECTRA[0] / 50,
    "wavelength_um": CENTRES / 1000,
}


def assert_spectra(library, names=("a", "b", "c"), bands=N):
    assert library.names == tuple(names)
    assert_allclose(library.spectra, SPECTRA[: len(names), :bands], atol=1e-6)
    if bands == N:
        assert_allclose(library.wavelengths, CENTRES)


def write_columns(path, columns):
    return write_rows(
        path, [label for label, _ in columns], *zip(*(c for _, c in columns), strict=True)
    )


@pytest.mark.parametrize("at", [0, 2, 4])
@pytest.mark.parametrize("label", EXTRAS)
def test_columns_that_are_no_spectra_wherever_they_stand(tmp_path, label, at):
    columns = [("wavelength", CENTRES), *zip("abc", SPECTRA, strict=True)]
    columns.insert(at, (label, EXTRAS[label]))
    library = read_library(write_columns(tmp_path / "a.csv", columns))
    assert_spectra(library)
    assert any(label in n["message"] for n in library.decisions) or label == "wavelength_um"


def test_a_column_of_bad_bands_is_heeded(tmp_path):
    columns = [("wl", CENTRES), ("fwhm", [9] * N), ("bbl", EXTRAS["use"]), ("a", SPECTRA[0])]
    library = read_library(write_columns(tmp_path / "a.csv", columns))
    assert match(Image(SCENE, CENTRES), library).bands.tolist() == [*range(3, N)]


@pytest.mark.parametrize("name", ["Wave foam", "NM soil", "UM-12", "red", "B2", "Target", "50 %"])
def test_spectra_with_misleading_names(tmp_path, name):
    columns = [("wavelength", CENTRES), (name, SPECTRA[0]), ("green", SPECTRA[1])]
    assert_spectra(read_library(write_columns(tmp_path / "a.csv", columns)), (name, "green"))


@pytest.mark.parametrize(
    "bands",
    [
        "B02 B03 B04 B08 B8A B11",
        "blue green red nir swir1 swir2",
        "490 560 665 840 1610 2200",
        "b1 b2 b3 b4 b5 b6",
        "SAMPLE_1 SAMPLE_2 SAMPLE_3 SAMPLE_4 SAMPLE_5 SAMPLE_6",
        "scene.1 scene.2 scene.3 scene.4 scene.5 scene.6",
    ],
)
@pytest.mark.parametrize("at", [0, 3, 6])
def test_tables_of_sampled_pixels(tmp_path, bands, at):
    columns = list(zip(bands.split(), SPECTRA.T, strict=False))
    columns[at:at] = [
        ("x", [500.5, 530.5, 590.5]),
        ("y", [4e6, 4e6 + 30, 4e6]),
        ("class", [4, 4, 9]),
    ]
    library = read_library(write_columns(tmp_path / "a.csv", columns))
    assert_allclose(library.spectra, SPECTRA[:, :6])
    assert library.classes == ("4", "4", "9")


@pytest.mark.parametrize("by_band", [False, True])
@pytest.mark.parametrize(
    "labels",
    [
        "name wavelength reflectance",
        "wavelength reflectance sample",
        "FID site name wavelength std value",
        "class name wavelength reflectance",
        "species wavelength mean",
        "name wavelength reflectance site",
    ],
)
def test_long_tables(tmp_path, labels, by_band):
    pairs = sorted(np.ndindex(3, N), key=lambda pair: pair[by_band])
    rows = []
    for line, (k, band) in enumerate(pairs):
        cells = {"wavelength": CENTRES[band], "FID": line, "site": "north", "class": "xxy"[k]}
        cells |= dict.fromkeys(("name", "sample", "species"), "abc"[k]) | {"std": 0.01 + band / 1e4}
        rows.append([cells.get(label, SPECTRA[k, band]) for label in labels.split()])
    library = read_library(write_rows(tmp_path / "a.csv", labels.split(), *rows))
    assert_spectra(library)
    assert library.classes == (tuple("xxy") if "class" in labels else None)


def test_long_tables_of_named_bands_and_of_repeats(tmp_path):
    rows = [
        (n, b, v)
        for n, s in zip("abc", SPECTRA, strict=True)
        for b, v in zip(("B4", "B8A"), s, strict=False)
    ]
    library = read_library(write_rows(tmp_path / "a.csv", "name,band,value", *rows))
    assert_spectra(library, bands=2)
    assert library.band_names == ("B4", "B8A")
    rows = [("a", c, v) for s in SPECTRA for c, v in zip(CENTRES, s, strict=True)]
    assert_spectra(read_library(write_rows(tmp_path / "a.csv", "name,wl,value", *rows)), "aaa")
    with pytest.raises(ValueError, match="wavelengths repeat within a spectrum"):
        read_library(write_rows(tmp_path / "a.csv", "name,wl,value", *rows[:-5]))


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (["wl,a,b,c", *np.c_[CENTRES, SPECTRA[:2].T, 90.1 * SPECTRA[2]]], r"others \(c\) are far"),
        (["wl,a", *np.c_[CENTRES, (SPECTRA[0] / 2 + 0.2) // 2.75e-5]], "offset"),
        (["wl,a", "400,.1", "about 450,.2", "500,.3", "600,.2", "700,.1"], "line 3, column 1"),
        (["name,wl,value", "a,?,1", "a,500,2", "b,400,3", "b,500,4"], "line 2, column 2"),
    ],
)
def test_tables_that_cannot_be_trusted(tmp_path, rows, cause):
    with pytest.raises(ValueError, match=cause):
        read_library(write_rows(tmp_path / "a.csv", *rows))


def test_band_names_down_a_column(tmp_path):
    columns = [("band", ["B2", "B3", "B4", "B8A"]), *zip("abc", SPECTRA[:, :4], strict=True)]
    library = read_library(write_columns(tmp_path / "a.csv", columns))
    assert_spectra(library, bands=4)
    assert library.wavelengths[3] == pytest.approx(865, abs=1)


def test_rows_of_attributes_above_the_spectra(tmp_path):
    top = ["File Name,a,b", "Integration Time,17.0,17.0", "Comments,,", "Class,1,2", "Gain,500,500"]
    library = read_library(write_rows(tmp_path / "a.csv", *top, *np.c_[CENTRES, SPECTRA[:2].T]))
    assert_spectra(library, "ab")
    assert library.classes == ("1", "2")


def test_a_constant_column_names_nothing(tmp_path):
    rows = (("survey", name, *s) for name, s in zip("abc", SPECTRA, strict=True))
    assert_spectra(
        read_library(write_rows(tmp_path / "a.csv", ["set", "level_1", *CENTRES], *rows))
    )


@pytest.mark.parametrize(
    "top", ["wl,Reflectance (%)", "wl,soot\nnm,%", "X Units: nm\nY Units: Reflectance (percent)"]
)
def test_declared_percent_holds_for_a_dark_spectrum(tmp_path, top):
    path = write_rows(tmp_path / "a.txt", top, *np.c_[CENTRES, 2 * SPECTRA[0]])
    assert_allclose(read_library(path).spectra[0], SPECTRA[0] / 50)


def write_sed(path, spectrum):
    top = f"Version: 2.2\nChannels: {N}\nData:\nWvl\tRad. (Ref.)\tRad. (Target)\tTgt./Ref. %"
    return write_rows(
        path, top, *np.c_[CENTRES, CENTRES, spectrum / 9, 100 * spectrum], separator="\t"
    )


def write_sig(path, spectrum):
    top = "/*** Spectra Vista SIG Data ***/\ngpstime= 073000.000  , 074000.000\ndata= "
    return write_rows(
        path, top, *np.c_[CENTRES, CENTRES, spectrum * 9, 100 * spectrum], separator="  "
    )


def write_asd(path, spectrum):
    head = bytearray(b"as8".ljust(484, b"\0"))
    struct.pack_into("<ffB4xH", head, 191, 400, 50, 2, N)
    between = struct.pack("<H16xH", 0xFFFF, 5) + b"panel"
    path.write_bytes(head + (spectrum * CENTRES).tobytes() + between + CENTRES.tobytes())
    return path


def write_book(path, **sheets):
    book = openpyxl.Workbook()
    book.active.append(["Measured on 3 May with 2 lamps"])
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(list(row))
    book.save(path)
    return path


def test_a_folder_of_every_kind(tmp_path):
    for write, name, k in (
        (write_sed, "a.sed", 0),
        (write_sig, "b.SIG", 1),
        (write_asd, "c.asd", 2),
    ):
        write(tmp_path / name, SPECTRA[k])
    write_book(tmp_path / "d.xlsx", data=[("nm", "Reflectance"), *np.c_[CENTRES, SPECTRA[0]]])
    write_asd(tmp_path / "e.001", SPECTRA[1])
    for name in ("photo.jpg", "notes.doc", "README.txt", "old.mat"):
        (tmp_path / name).write_text("no spectrum")
    library = read_library(tmp_path)
    assert library.names == tuple("abcde")
    assert_allclose(library.spectra, SPECTRA[[0, 1, 2, 0, 1]])
    assert "README.txt, notes.doc, old.mat, photo.jpg" in library.decisions[-1]["message"]


def test_workbooks(tmp_path):
    rows = [["name", *CENTRES], *([n, *s] for n, s in zip("abc", SPECTRA, strict=True))]
    framed = [
        ["Campaign 2024"],
        [],
        *([None, *row] for row in rows[:2]),
        [],
        *([None, *r] for r in rows[2:]),
    ]
    as_text = [[str(cell).replace(".", ",") for cell in row] for row in rows]
    columns = list(zip(["Wavelength", *CENTRES], *rows[1:], strict=True))
    for table in (rows, framed, as_text, columns):
        assert_spectra(read_library(write_book(tmp_path / "a.XLSX", data=table)))
    path = write_book(tmp_path / "a.xlsx", one=rows[:2], two=rows)
    with pytest.raises(ValueError, match=r"one, two all hold spectra.*--library-variable"):
        read_library(path)
    assert_spectra(read_library(path, variable="two"))


def test_cells_shown_as_percent_hold_fractions(tmp_path):
    path = write_book(tmp_path / "a.xlsx", data=[("nm", "a (%)"), *np.c_[CENTRES, SPECTRA[0]]])
    book = openpyxl.load_workbook(path)
    for cell in book["data"]["B"]:
        cell.number_format = "0.0%"
    book.save(path)
    assert_spectra(read_library(path), ["a (%)"])


def test_real_field_files(data):
    folder = data / "formats/field"
    for path in (*folder.glob("*.sig"), folder / "darwin.sed"):
        lines = path.read_text("latin-1").replace(",", ".").splitlines()
        start = next(k for k, line in enumerate(lines) if line.startswith(("data=", "Wvl")))
        table, library = np.loadtxt(lines[start + 1 :]), read_library(path)
        assert_allclose(library.spectra, [np.where(table[:, 3] > -999, table[:, 3] / 100, np.nan)])
        assert_allclose(library.wavelengths, table[:, 0])
    exported = np.loadtxt(data / "formats/csv/ribb00001.asd.txt", skiprows=1, delimiter=";")
    library = read_library(folder / "ribb00001.asd")
    assert_allclose([library.wavelengths, library.spectra[0]], exported.T, rtol=1e-6)
    raw = (folder / "group100000.asd").read_bytes()
    target, white = (
        np.array(struct.unpack_from("<2151d", raw, at)) for at in (484, -2151 * 8 - 58)
    )
    assert_allclose(read_library(folder / "group100000.asd").spectra[0], target / white)
    assert read_library(folder).names == tuple(path.stem for path in sorted(folder.iterdir()))


def test_real_tables(data):
    path = data / "formats/tables/Spectral_Space_3.csv"
    library, table = read_library(path), np.loadtxt(path, skiprows=15, delimiter=",")
    assert library.names == ("bog_pine.000",)
    assert_allclose([library.wavelengths, library.spectra[0]], table.T)
    (path,) = data.glob("formats/tables/Parthenium*")
    library = read_library(path)
    table = np.loadtxt(path, delimiter=",", usecols=range(1, 14), quotechar='"')
    assert_allclose(library.spectra, table[1:] / 100)
    assert_allclose(library.wavelengths, table[0])

"""Seeded round trips, damage at random, and files past the limits."""

import time
import zipfile

import h5py
import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from funmix_core.io import match, read_image, read_library

from . import test_columns as libraries
from . import test_products as products
from .writers import CENTRES, LIBRARY, SCENE, SPECTRA, braces, write_hdf5, write_raw, write_rows

ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")


def saved(rng, lines):
    """Return lines as some program might save them."""
    lines = [line for one in lines for line in [one, ""][: 1 + (rng.random() < 0.1)]]
    return str(rng.choice(["\n", "\r\n", "\r"])).join([*lines, ""]).encode(rng.choice(ENCODINGS))


def random_table(rng):
    count, bands = rng.integers(2, 6), rng.integers(6, 30)
    centres = np.cumsum(rng.integers(8, 40, bands)) + 400.5
    spectra = rng.uniform(0.05, 0.9, (count, bands)).round(4)
    names = [f"Grès {k}" for k in range(count)]
    unit, scale = rng.choice([1, 1000]), rng.choice([1, 100])
    x, y = (centres / unit).round(4), (spectra * scale).round(4)
    case = [str.lower, str.upper, str.title][rng.integers(3)]
    rows = [
        [[case("name"), *x], *([n, *s] for n, s in zip(names, y, strict=True))],
        [[case("wavelength"), *names], *np.c_[x, y.T].tolist()],
        [[*map(case, ("name", "wavelength", "reflectance"))]]
        + [[names[k], x[band], y[k, band]] for k, band in np.ndindex(y.shape)],
    ][rng.integers(3)]
    return [["Field campaign, 2024"]] * rng.integers(2) + rows, names, centres, spectra


@pytest.mark.parametrize("seed", range(4))
def test_tables_read_back(tmp_path, seed):
    rng = np.random.default_rng(seed)
    for trial in range(40):
        rows, names, centres, spectra = random_table(rng)
        separator = rng.choice([",", ";", "\t", "|"])
        mark = "," if separator != "," and rng.random() < 0.5 else "."
        lines = [separator.join(str(cell).replace(".", mark) for cell in row) for row in rows]
        (path := tmp_path / "a.csv").write_bytes(saved(rng, lines))
        library = read_library(
            path if trial % 8 else libraries.write_book(tmp_path / "a.xlsx", s=rows)
        )
        assert library.names == tuple(names)
        assert_allclose(library.wavelengths, centres)
        assert_allclose(library.spectra, spectra)


@pytest.mark.parametrize("seed", range(2))
def test_headers_read_back(tmp_path, seed):
    rng = np.random.default_rng(seed)
    for _ in range(50):
        values = (SCENE[: rng.integers(1, 12), : rng.integers(1, 10)] * 5000).astype("int16")
        order, interleave = rng.integers(2), rng.choice(["bsq", "bil", "bip"])
        axes = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}[interleave]
        values.transpose(axes).astype("<>"[order] + "i2").tofile(tmp_path / "s.img")
        fields = dict(zip(("lines", "samples", "bands"), values.shape, strict=True))
        fields |= {"data type": 2, "interleave": interleave, "byte order": order}
        fields |= {"description": "{Forêt; a = 1}", "reflectance scale factor": 5000}
        fields["wavelength"] = braces(CENTRES).replace(", ", rng.choice([",", " ,\n ", "; ", " "]))
        case = [str.lower, str.upper, str.title][rng.integers(3)]
        equals = rng.choice(["=", " = ", "\t=\t"])
        lines = [f"{key}{equals}{fields[key]}" for key in rng.permutation(list(fields))]
        lines = case("\n".join(["ENVI", *lines])).split("\n")
        (tmp_path / "s.hdr").write_bytes(saved(rng, lines))
        image = read_image(tmp_path / "s.hdr")
        assert_array_equal(image.data, values)
        assert_allclose([image.wavelengths, image.scale], [CENTRES, [5000] * 40])


def _csv(folder):
    return write_rows(folder / "a.csv", "wavelength,a,b,c", *np.c_[CENTRES, SPECTRA.T].round(4))


def _long(folder):
    rows = [("abc"[k], CENTRES[b], SPECTRA[k, b].round(4)) for k, b in np.ndindex(3, 40)]
    return write_rows(folder / "a.csv", "name,wavelength,value", *rows)


def _header(folder):
    extra = "map info = {UTM, 1, 1, 500000, 4000000, 5, 5, 11, North, WGS-84, rotation=3}"
    return write_raw(folder, SCENE.astype("float32"), f"{extra}\nfwhm = {braces([9] * 40)}")


LIBRARIES = {
    "csv": _csv,
    "long": _long,
    "sed": lambda folder: libraries.write_sed(folder / "a.sed", SPECTRA[0]),
    "sig": lambda folder: libraries.write_sig(folder / "a.sig", SPECTRA[0]),
    "asd": lambda folder: libraries.write_asd(folder / "a.asd", SPECTRA[0]),
    "xlsx": lambda folder: libraries.write_book(folder / "a.xlsx", s=np.c_[CENTRES, SPECTRA.T]),
}
IMAGES = {
    "header": _header,
    "xml": lambda folder: products.enmap(folder).with_name("X-L2A-1-METADATA.XML"),
    "prisma": products.prisma,
}


@pytest.mark.parametrize("kind", [*LIBRARIES, *IMAGES])
def test_damage_gives_what_is_left_or_our_own_error(tmp_path, kind):
    rng, path = np.random.default_rng(0), (LIBRARIES | IMAGES)[kind](tmp_path)
    whole, refused = path.read_bytes(), []
    for trial in range(40):
        at, cut = rng.integers(len(whole)), trial % 2 or kind == "prisma"
        noise = bytes(rng.choice(list(b'\0\n ,;.-={}<"e9\xff'), rng.integers(1, 4)).tolist())
        path.write_bytes(whole[:at] if cut else whole[:at] + noise + whole[at + len(noise) :])
        try:
            if kind in IMAGES:
                values, truth = match(read_image(path), LIBRARY).image, SCENE
            else:
                values, truth = read_library(path).spectra, SPECTRA
        except (ValueError, OSError) as error:
            refused.append(str(error))
            continue
        if cut:  # the last number may have lost its last digits
            left = truth[tuple(map(slice, values.shape))]
            assert (np.abs(values - left) > 1e-3).sum() <= 1
    assert refused
    assert all(";" in text and "\n" not in text for text in refused), refused


def refused_quickly(read, path, cause):
    start = time.perf_counter()
    with pytest.raises(ValueError, match=cause):
        read(path)
    assert time.perf_counter() - start < 10


def test_limits_of_xml(tmp_path):
    path, xml = products.enmap(tmp_path), tmp_path / "X-L2A-1-METADATA.XML"
    text = xml.read_text()
    (number := tmp_path / "number.txt").write_text("400.0")
    for entity in ('"400.0"', f'SYSTEM "{number.as_uri()}"'):
        xml.write_text(f"<!DOCTYPE x [<!ENTITY e {entity}>]>" + text.replace("400.0", "&e;"))
        refused_quickly(read_image, path, "entities, which are not expanded")
    xml.write_text("<a>" * 100_000 + "</a>" * 100_000)
    refused_quickly(read_image, path, "nested past the limit of 32")
    with xml.open("wb") as file:
        file.truncate(2**26)
    refused_quickly(read_image, path, "past the limit of 32 MiB")


@pytest.mark.parametrize("name", ["a.h5", "a.mat"])
def test_limits_of_hdf5(tmp_path, name):
    path, other = tmp_path / name, write_hdf5(tmp_path / "other.h5", {"cube": SCENE})
    SCENE.tofile(raw := tmp_path / "raw")
    for cause, fill in {
        "nested past the limit": lambda f: f.create_group("a").__setitem__("loop", f["a"]),
        "past the limit of 1,048,576 MiB": lambda f: f.create_dataset(
            "Y", (10**6, 10**6, 99), "f4", chunks=(9, 9, 9)
        ),
        "no numeric array": lambda f: f.__setitem__("Y", h5py.ExternalLink(other, "cube")),
        "in other files": lambda f: f.create_dataset(
            "Y", SCENE.shape, "f8", external=[(raw, 0, SCENE.nbytes)]
        ),
        "past the limit of 10,000": lambda f: f.update(
            dict.fromkeys(map(str, range(10_001)), h5py.SoftLink("/"))
        ),
    }.items():
        with h5py.File(path, "w") as file:
            fill(file)
        refused_quickly(read_image, path, cause)


def test_limits_of_workbooks(tmp_path, monkeypatch):
    path = LIBRARIES["xlsx"](tmp_path)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    sheet = parts[name := "xl/worksheets/sheet2.xml"]
    monkeypatch.setattr("funmix_core.io._formats._xlsx._MOST_BYTES", 2**20)
    for cause, content in {
        "entities": b'<!DOCTYPE x [<!ENTITY e "400">]>' + sheet.replace(b">400<", b">&e;<"),
        "nested past the limit": b"<a>" * 50_000 + b"</a>" * 50_000,
        "unpacked workbook": sheet + b" " * 2**21,
        "cells are past the limit": sheet.replace(b'<row r="40"', b'<row r="999999999"'),
    }.items():
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for member, stored in (parts | {name: content}).items():
                archive.writestr(member, stored)
        refused_quickly(read_library, path, cause)
    book = openpyxl.Workbook()
    for row in range(1, 400):
        book.active.cell(row, 16_000, 1)
    book.save(path)
    refused_quickly(read_library, path, "cells are past the limit")

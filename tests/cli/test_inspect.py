import numpy as np
import pytest

from funmix_core.cli import main
from tests.io import test_products as products
from tests.io.writers import CENTRES, SPECTRA, write_raw, write_rows


@pytest.fixture
def inspect(capsys):
    def inspect(*arguments, status=0):
        assert main(["inspect", *map(str, arguments)]) == status
        return " ".join("".join(capsys.readouterr()).split())

    return inspect


@pytest.fixture
def library(tmp_path):
    names = ("a\x1b[31m", "b", "c")
    rows = ((n, kind, *s[:30]) for n, kind, s in zip(names, "xxy", SPECTRA, strict=True))
    return write_rows(tmp_path / "library.csv", ["name", "class", *CENTRES[:30]], *rows)


def test_an_image_alone(tmp_path, inspect):
    text = inspect(products.enmap(tmp_path))
    for fact in (
        "size 12 x 10 pixels",
        "bands 40, 400 to 2350 nm, 8 nm wide",
        "calibration stored / 10000, offset -0.05",
        "no-data -32768",
        "CRS EPSG:32633",
        "corner at 500000, 4000000, pixels of 30 x 30",
        "8.3% of the pixels. [--keep-clouds]",
        "10 of 120 pixels are no-data",
    ):
        assert fact in text
    assert "None of 120" in inspect(tmp_path, "--keep-clouds")


def test_a_library_alone(tmp_path, inspect, library):
    text = inspect(library)
    assert "classes x (2), y (1)" in text
    assert "\x1b" not in text
    np.save(tmp_path / "a.npy", SPECTRA)
    assert "spectra 3:" in inspect(tmp_path / "a.npy")


def test_a_match_and_its_preview(tmp_path, inspect, library):
    picture = tmp_path / "look.png"
    arguments = products.emit(tmp_path), library, "--preview", picture
    imread = pytest.importorskip("matplotlib.image").imread
    text = inspect(*arguments)
    assert "Match bands 27 of 40" in text
    assert "Dropped 10 bands not covered by the library (1900-2350 nm)" in text
    assert imread(picture)[100:400, 100:500, :3].std() > 0.05
    assert "pass --overwrite" in inspect(*arguments, status=1)


def test_what_is_known_is_shown_before_a_refusal(tmp_path, inspect, library):
    path = write_raw(tmp_path, products.COUNTS // 5 + 9000, centres=None)
    text = inspect(path, library, status=1)
    assert "bands 40, no wavelengths" in text
    assert text.endswith("pass --image-wavelengths")
    centres = "--image-wavelengths", ",".join(map(str, CENTRES))
    assert "--image-offset" in inspect(path, library, *centres, status=1)
    text = inspect(path, library, *centres, "--image-scale", 2000, "--image-offset", -9000)
    assert "Then -4.5 is added, as asked" in text


def test_the_cause_is_that_of_the_likelier_kind(tmp_path, inspect):
    assert "truncated" in inspect(write_raw(tmp_path, products.COUNTS, "lines = 99"), status=1)
    table = write_rows(tmp_path / "a.csv", "wl,a", "400,.1", "500,x", "600,.3")
    assert "line 3, column 2" in inspect(table, status=1)

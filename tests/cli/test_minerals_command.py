import csv
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import funmix_core as fx
from funmix_core.cli import _unmix, main
from tests.rocks import NAMES, W, bland, leaves, library, rocks

rasterio = pytest.importorskip("rasterio")
pytest.importorskip("matplotlib")
pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

ATOMS = np.vstack([library(), 1.5 * bland(4, seed=3)])
LABELS = [*(f"{name.title()} GDS{k} Na03" for k, name in enumerate(NAMES)), *["Cinnabar HS1"] * 4]
PIXELS, TRUTH = rocks(120, among=5)
PIXELS[0], PIXELS[1] = np.nan, bland(1)
PIXELS[2] = leaves()


@pytest.fixture
def unmix(tmp_path, capsys, monkeypatch):
    def run(*flags, bands=slice(None), status=0, drawn=False):
        if not drawn:
            monkeypatch.setattr(
                _unmix._picture, "write_overview", lambda path, *_, **__: path.touch()
            )
        np.save(tmp_path / "scene.npy", PIXELS.reshape(10, 12, -1)[..., bands])
        np.savetxt(tmp_path / "w.txt", W[bands])
        with (tmp_path / "library.csv").open("w", newline="") as file:
            rows = [[name, *atom] for name, atom in zip(LABELS, ATOMS, strict=True)]
            csv.writer(file).writerows([["name", *W], *rows])
        monkeypatch.chdir(tmp_path)
        inputs = "scene.npy", "library.csv", "--image-wavelengths", "w.txt"
        assert main(["unmix", *inputs, "-o", "out", *flags]) == status
        printed = capsys.readouterr()
        summary = None if status else json.loads((tmp_path / "out/summary.json").read_text())
        return summary, printed.out + printed.err

    return run


def test_a_library_of_minerals_gets_a_mineral_map_with_no_flag(unmix):
    summary, text = unmix(drawn=True)
    assert {"overview.png", "rmse.tif", "minerals.png"} <= set(summary["files"])
    assert "also mapped by their absorption features" in text
    with rasterio.open("out/minerals.tif") as file:
        values, tags, colours = file.read(1).ravel(), file.tags(1), file.colormap(1)
    assert values[0] == 0
    assert [tags[f"CLASS_{value}"] for value in values[1:]] == [
        "unclassified",
        "vegetation",
        *NAMES[TRUTH[3:]],
    ]
    assert len({colours[value] for value in values}) == 8
    shares = {row["name"]: row["share"] for row in summary["minerals"]}
    assert shares == pytest.approx(dict(zip(NAMES, np.bincount(TRUTH[3:]) / 119, strict=False)))
    assert summary["no_mineral"] == pytest.approx({"vegetation": 1 / 119, "unclassified": 1 / 119})
    parts = "20.2%  kaolinite", "0.8%  vegetation", "not measure the amounts", "#    mean"
    assert sorted(parts, key=text.index) == list(parts)


@pytest.mark.filterwarnings("ignore:.* of the scene gets no mineral")
def test_the_method_writes_only_minerals_and_only_limits_them(unmix, monkeypatch):
    monkeypatch.setattr("funmix_core.cli._unmix._stream.CHUNK_BYTES", 2**15)
    summary, _ = unmix("--method", "minerals", "--only", "Alunite,calcite", "--shift", "auto")
    assert all("mineral" in name for name in summary["files"][:-1])
    assert {row["name"] for row in summary["minerals"]} == {"alunite", "calcite"}
    classes = fx.library.mineral_names(LABELS)
    expected = fx.minerals(PIXELS, ATOMS, classes, W, only=["alunite", "calcite"])
    with (
        rasterio.open("out/mineral_depth.tif") as depth,
        rasterio.open("out/mineral_fit.tif") as fit,
    ):
        assert_allclose(depth.read().reshape(2, -1).T, expected.depth, atol=1e-3)
        assert_allclose(fit.read().ravel(), expected.fit, atol=1e-3)
    with rasterio.open("out/second_minerals.tif") as file:
        second = expected.best[:, 1] % 8 + expected.vegetation
        assert_array_equal(file.read(1).ravel()[1:] - 1, second[1:])


def test_a_fit_keeps_its_files_and_shows_no_ingredient(unmix):
    summary, text = unmix("-r", "3")
    assert not any("mineral" in name for name in summary["files"])
    blends = [row for row in summary["endmembers"] if len(row["atoms"]) > 1]
    assert any("Cinnabar" in atom["name"] for row in blends for atom in row["atoms"])
    assert any(row["minerals"] for row in blends)
    assert text.count("Cinnabar") == sum(
        "Cinnabar" in row["material"] for row in summary["endmembers"]
    )
    assert all("not seen" in line for line in text.splitlines() if "Cinnabar" in line)
    assert not any("Cinnabar" in row["material"] for row in blends)


def test_too_few_bands_get_a_warning_or_if_asked_a_refusal(unmix):
    few = slice(None, None, 15)
    summary, _ = unmix("-r", "2", bands=few)
    assert any("no mineral map can be made" in each for each in summary["warnings"])
    assert "too few bands" in unmix("--method", "minerals", "--overwrite", bands=few, status=1)[1]


def test_the_report_explains_powders_and_classes_that_plots_did_not_measure():
    figures = "error", "bias", "uncorrected_error", "uncorrected_bias"
    rows = [{"name": "clay"} | dict.fromkeys(figures, 0.1)]
    summary = {
        "classes": [],
        "endmembers": [],
        "scene": {"atoms_used": 2, "pixels_used": 9},
        "fit": {"intimate": True, "atoms_kept": 2, "rmse": {"median": 0.1, "relative": 0.1}},
        "validation": {"plots": 9, "corrected": True, "classes": rows, "unmeasured": ["sand"]},
    }
    text = " ".join(_unmix._report.describe(summary))
    assert "cross-section, not of weight" in text
    assert "+10.0%  clay" in text
    assert "not validated: sand" in text
    assert "nan" not in text

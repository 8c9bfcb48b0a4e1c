"""Bands that have names, and sensors that have few."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from funmix_core.io import Image, Library, match, read_image, read_library
from funmix_core.io._arrays import _pixels

from .writers import CENTRES, LIBRARY, SCENE, SPECTRA, write_raw, write_rows, write_tagged

SIX = SCENE[..., :6].astype("float32")


def named_library(folder, labels):
    rows = ((name, *s[: len(labels)]) for name, s in zip("abc", SPECTRA, strict=True))
    return read_library(write_rows(folder / "library.csv", ["name", *labels], *rows))


@pytest.mark.parametrize(
    ("library", "image"),
    [
        ("B2 B3 B4 B8 B11 B12", "B02 B03 B04 B08 B11 B12"),
        ("B2 B3 B4 B5 B6 B7", "SR_B2 SR_B3 SR_B4 SR_B5 SR_B6 SR_B7"),
        ("blue green red nir swir1 swir2", "Blue Green Red NIR SWIR_1 SWIR_2"),
        ("blue green red nir swir1 swir2", "B2 B3 B4 B8 B11 B12"),
        ("blue green red nir swir1 swir2", "SR_B2 SR_B3 SR_B4 SR_B5 SR_B6 SR_B7"),
        ("Band_1 Band_2 Band_3 Band_4 Band_5 Band_6", "b1 b2 b3 b4 b5 b6"),
        ("480 560 655 865 1610 2200", "482.0nm 561.4nm 654.6nm 864.7nm 1608.9nm 2200.7nm"),
    ],
)
def test_bands_in_another_order_find_their_own(tmp_path, library, image):
    order = [2, 1, 0, 3, 5, 4]
    names = [image.split()[k] for k in order]
    path = write_tagged(tmp_path / "a.tif", SIX[..., order], None, descriptions=names)
    matched = match(read_image(path), named_library(tmp_path, library.split()))
    original = np.array(order)[matched.bands]
    assert sorted(original) == [*range(6)]
    assert_allclose(matched.library, SPECTRA[:, original], 1e-6)
    assert_allclose(matched.image, SIX[..., original])


@pytest.mark.parametrize(
    ("file", "names", "centres"),
    [
        ("a", "B4 B8 B8A SCL", [665, 833, 865, np.nan]),
        ("a", "SR_B4 SR_B5 SR_B6 QA_PIXEL", [655, 865, 1609, np.nan]),
        ("LT05_stack", "B3 B4 B5 B7", [660, 830, 1650, 2215]),
        ("LC09_stack", "B3 B4 B5 B7", [561, 655, 865, 2201]),
        ("a", "B3 B4 B5 B7", None),
        ("sentinel", "Band_1 Band_2 Band_3 Band_4", None),
        ("a", "B101 B102 B104 B105", None),
    ],
)
def test_sensors_are_known_by_their_bands(tmp_path, file, names, centres):
    path = write_tagged(tmp_path / f"{file}.tif", SIX[..., :4], None, descriptions=names.split())
    found = read_image(path).wavelengths
    assert found is None if centres is None else np.allclose(found, centres, 0.01, equal_nan=True)


def test_bands_between_those_of_a_multispectral_library_are_not_made_up(tmp_path):
    names = ["B2", "B3", "B4", "B5", "B6", "B7", "B8", "B11", "B12", "SCL"]
    path = write_tagged(tmp_path / "a.tif", SCENE[..., :10], None, descriptions=names)
    library = named_library(tmp_path, ["B2", "B3", "B4", "B8", "B11", "B12"])
    assert match(read_image(path), library).bands.tolist() == [0, 1, 2, 6, 7, 8]


def test_records_built_by_hand():
    library = Library(SPECTRA.tolist(), ["a", "b", "c"], list(CENTRES), bad_bands=[1] + [0] * 39)
    matched = match(Image(SCENE * 50, list(CENTRES), scale=50), library)
    assert_allclose(matched.image, SCENE[..., 1:], 1e-6)
    with pytest.raises(ValueError, match="wavelengths must have one value for each of 40"):
        match(Image(SCENE, [400, 500]), LIBRARY)


@pytest.mark.usefixtures("everything_is_large")
@pytest.mark.parametrize("dtype", ["float32", "float64", "int16"])
@pytest.mark.parametrize("dropped", [[], [3, 4, 20], [*range(0, 40, 2)]])
def test_every_way_of_converting_a_block(tmp_path, monkeypatch, dtype, dropped):
    monkeypatch.setattr(_pixels, "_CACHE_BYTES", 1)
    scale = 10_000 if dtype == "int16" else 1
    stored = (SCENE * scale).astype(dtype)
    stored[2, 3], stored[5, 5, 7], stored[8, 1] = 0, -9999, -1
    image = read_image(write_raw(tmp_path, stored))
    matched = match(image, LIBRARY, drop_bands=[(c, c) for c in image.wavelengths[dropped]] or None)
    expected = np.delete(stored, dropped, axis=2) / scale
    expected[[2, 5, 8], [3, 5, 1]] = np.nan
    assert_allclose(matched.image[1:, 1:9], expected[1:, 1:9], 1e-6)

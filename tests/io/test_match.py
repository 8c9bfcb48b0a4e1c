import inspect
import json
import pickle

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls

from funmix_core.io import Image, Library, match, read_image, read_library
from funmix_core.io._arrays import _pixels

from .writers import cube, write_envi, write_tiff

CENTRES = np.arange(400.0, 1000, 50)
BERLIN, USGS = "formats/berlin/library_berlin.sli", "formats/sli/s07_AV95_envi.sli"


def scene(centres=CENTRES):
    return np.random.default_rng(0).uniform(0.05, 0.6, (4, 5, len(centres)))


def ramps(centres=CENTRES, count=3):
    """Spectra that are straight lines, which any sound resampling reproduces."""
    spectra = np.outer(np.arange(1, count + 1), centres) / (3000 * count)
    return Library(spectra, tuple(f"atom {k}" for k in range(count)), np.array(centres, float))


@pytest.mark.parametrize(
    ("image", "library", "bands", "atoms", "nodata", "rmse"),
    [
        ("formats/emit/*_ex", "formats/emit/basic_endmember_library.csv", 243, 5, 0, 0.02),
        ("formats/berlin/envi", BERLIN, 177, 75, 0, 0.003),
        ("formats/potsdam/*.tif", BERLIN, 186, 75, 0, 0.015),
        ("formats/envi/ang*.hdr", USGS, 370, 1543, 60, 0.01),
        ("formats/salton_sea/*.mat", USGS, 202, 1543, 0, 0.01),
        ("scenes/samson_1.mat", "scenes/spectral_library_samson.mat", 156, 105, 0, 0.006),
        ("scenes/jasper*.mat", "scenes/spectral_library_jasperRidge.mat", 198, 529, 0, 0.01),
        ("scenes/Rcuprite*.mat", "scenes/Cuprite_GT_nEnd12.mat", 188, 12, 0, 0.02),
    ],
)
def test_real_pairs_need_no_overrides(data, image, library, bands, atoms, nodata, rmse):
    matched = match(read_image(next(data.glob(image))), read_library(data / library))
    assert matched.library.shape == (atoms, bands)
    pixels = matched.image.reshape(-1, bands)
    assert np.isnan(pixels).sum() == nodata * bands
    pixels = pixels[np.isfinite(pixels[:, 0])]
    fits = [nnls(matched.library.T, y, maxiter=9999) for y in pixels[:: len(pixels) // 4]]
    assert np.median([norm for _, norm in fits]) / bands**0.5 < rmse
    assert 0.5 < np.median([weights.sum() for weights, _ in fits]) < 1.6  # the scales agree
    functions = (match, read_image, read_library)
    keywords = {name for f in functions for name in inspect.signature(f).parameters}
    assert {note["keyword"] for note in json.loads(json.dumps(matched.decisions))} <= keywords


def test_unsorted_bands_gaps_and_ends():
    source = np.r_[np.arange(900.0, 799, -10), np.arange(420.0, 601, 10), 505, 510]
    centres = np.array([850, 405, 455.0, 700, 600, 905, 503])
    values = scene(centres)
    matched = match(Image(values, centres), ramps(source))
    assert matched.bands.tolist() == [2, 6, 4, 0]
    assert_allclose(matched.library, ramps([455, 503, 600, 850]).spectra, rtol=1e-6)
    assert_array_equal(matched.image, values[..., [2, 6, 4, 0]].astype(np.float32), strict=True)


def test_band_width_gives_the_analytic_convolution():
    fine = np.arange(400.0, 700)
    line = np.exp(-4 * np.log(2) * ((fine - 550) / 10) ** 2)
    library = Library(line[None], ("line",), fine)
    centres = np.array([403.0, 540, 550])
    image = Image(scene(centres), centres, widths=np.full(3, 20.0))
    width = np.hypot(10, 20)
    expected = 10 / width * np.exp(-4 * np.log(2) * ((centres[1:] - 550) / width) ** 2)
    assert_allclose(match(image, library).library[0], expected, rtol=2e-3)
    assert_allclose(match(image, library, resampling="linear").library[0], [0, 1 / 16, 1])


def test_bands_and_atoms_are_traded_by_coverage():
    library = ramps(count=6)
    library.spectra[:4, 0] = library.spectra[5, 4:] = np.nan
    image = Image(scene(), CENTRES)
    kept = {c: match(image, library, min_coverage=c) for c in (None, 0, 1)}
    assert (kept[None].bands.tolist(), kept[None].atoms.tolist()) == ([*range(1, 12)], [*range(5)])
    assert (kept[0].bands.size, kept[0].names) == (12, ("atom 4",))
    assert (kept[1].bands.tolist(), kept[1].atoms.size) == ([1, 2, 3], 6)


def test_bad_empty_and_chosen_bands():
    values, library = scene(), ramps()
    values[..., 1], values[..., 2], library.spectra[:, 3] = np.nan, 0, 0
    image = Image(values, CENTRES, bad_bands=CENTRES == 400)
    assert match(image, library).bands.tolist() == [*range(4, 12)]
    assert match(image, library, keep_bad_bands=True).bands.tolist() == [0, *range(2, 12)]
    chosen = match(image, library, keep_bands=[(600, 800)], drop_bands=[(640, 700)])
    assert chosen.wavelengths.tolist() == [600, 750, 800]


def test_a_single_wavelength_selects_its_band():
    # Messages round wavelengths to whole nanometres, and users paste them back.
    centres = CENTRES + 0.4
    image, library = Image(scene(), centres), ramps(centres)
    dropped = match(image, library, drop_bands=[(450, 450), (703, 703)])
    assert dropped.bands.tolist() == [0, 2, 3, 4, 5, 7, 8, 9, 10, 11]
    assert match(image, library, keep_bands=[(450, 450), (600, 660)]).bands.tolist() == [1, 4, 5]


def test_a_range_without_bands_is_reported():
    matched = match(Image(scene(), CENTRES), ramps(), drop_bands=[(475, 475), (1340, 1460)])
    assert len(matched.bands) == len(CENTRES)
    messages = [decision["message"] for decision in matched.decisions]
    assert "The image has no band at 475, 1340-1460 nm." in messages


def test_too_high_a_coverage_gets_a_remedy_that_works():
    image, library = Image(scene(), CENTRES), ramps()
    library.spectra[0, :6] = library.spectra[1, 6:] = np.nan
    with pytest.raises(ValueError, match=r"lower min_coverage.*or leave it out"):
        match(image, library, min_coverage=1)
    assert np.isfinite(match(image, library).library).all()


def test_no_data():
    values = scene()
    values[0, 0], values[0, 1, 3], values[0, 2], values[0, 3, 5] = 0, -9999, 0.5, 7
    image = Image(values, CENTRES, nodata=7)

    def lost(**options):
        return np.flatnonzero(np.isnan(match(image, ramps(), **options).image).all(-1)).tolist()

    assert (lost(), lost(nodata=0.5), lost(nodata=np.nan)) == ([0, 1, 3], [2], [])


@pytest.mark.parametrize("guess", [True, False])
@pytest.mark.parametrize("value", [None, np.nan, 0, 7, -9999, -3.4e38, 1e300])
@pytest.mark.parametrize("dtype", ["uint8", "int16", "float32"])
@pytest.mark.parametrize("repeats", [1, 10])
def test_whole_pixels_are_screened_by_the_rule_for_values(dtype, value, guess, repeats):
    odd = {"uint8": [], "int16": [-9999, -1], "float32": [np.nan, np.inf, -3.4e38, 2e30]}[dtype]
    pixels = np.random.default_rng(0).choice([0, 3, 7, 255, *odd], (5000, 4)).astype(dtype)
    pixels = pixels.repeat(repeats, axis=1)
    rule = _pixels.NoData(value, guess)
    assert rule.incomplete(pixels).tolist() == rule.missing(pixels).any(axis=-1).tolist()


@pytest.mark.parametrize("scale", [1, 100, 10_000])
def test_usual_scales_are_found(scale):
    assert_allclose(match(Image(scene() * scale, CENTRES), ramps()).image, scene(), rtol=1e-6)


def test_scale_overrides_and_declared_calibration():
    image = Image(scene() * 1000, CENTRES)
    with pytest.raises(ValueError, match=r"image_scale= \(--image-scale\)"):
        match(image, ramps())
    matched = match(image, ramps(), image_scale=1000, library_scale=2)
    assert_allclose(matched.image, scene(), rtol=1e-6)
    assert_allclose(matched.library, ramps().spectra / 2, rtol=1e-6)
    with pytest.raises(ValueError, match="divides"):
        match(image, ramps(), image_scale=0.001)
    declared = Image((scene() + 0.1) * CENTRES, CENTRES, scale=CENTRES, offset=np.full(12, -0.1))
    assert_allclose(match(declared, ramps()).image, scene(), rtol=1e-5)


def test_no_common_bands_and_the_unit_override():
    image = Image(scene(), CENTRES / 1000)
    with pytest.raises(ValueError, match=r"no common bands.*--image-units"):
        match(image, ramps())
    assert_allclose(match(image, ramps(), image_units="um").wavelengths, CENTRES)
    with pytest.raises(ValueError, match="12 bands and the library's 5"):
        match(Image(scene()), ramps(CENTRES[:5]))


@pytest.mark.usefixtures("everything_is_large")
def test_large_scene_is_sampled_and_stays_lazy(tmp_path, monkeypatch):
    values = cube((400, 50, 12))
    values[:150] = -9999
    image = read_image(write_envi(tmp_path / "a.img", values, "bil"))
    monkeypatch.setattr(_pixels, "_SAMPLE_VALUES", 10_000)
    read, sizes = type(image.data).read, []
    with monkeypatch.context() as patch:
        patch.setattr(type(image.data), "read", lambda *a: sizes.append(read(*a).size) or read(*a))
        matched = match(image, ramps(), drop_bands=[(400, 400)])
    assert 0 < sum(sizes) <= 10_000
    lazy = da.from_array(pickle.loads(pickle.dumps(matched.image)), chunks=(150, 30, -1))
    expected = np.where(values < 0, np.nan, values / 10_000)[..., 1:]
    assert_allclose(lazy.compute(), expected.astype(np.float32), rtol=1e-6, strict=True)


def test_tiled_scene_is_judged_from_all_over(tmp_path, monkeypatch):
    values = cube((300, 280, 12))
    values[:200] = values[:, :140] = 0
    monkeypatch.setattr("funmix_core.io._arrays._lazy.LAZY_BYTES", 0)
    monkeypatch.setattr(_pixels, "_SAMPLE_VALUES", 10_000)
    path = write_tiff(tmp_path / "a.tif", values, tiled=True, blockxsize=128, blockysize=128)
    matched = match(read_image(path), ramps())
    assert_allclose(matched.image[:], np.where(values, values / 10_000, np.nan), rtol=1e-6)

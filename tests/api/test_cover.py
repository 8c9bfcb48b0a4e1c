import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls

import funmix_core as fx
from funmix_core.metrics import rmse

FULL = fx.datasets.make_library(20, 60).spectra
LABELS = np.repeat(["tree", "roof", "water", "soil", "grass"], 4)
MEMBERS = (LABELS[:, None] == np.unique(LABELS)).astype(float)
MAPS = "fractions", "uncertainty", "brightness", "rmse", "unmodelled"
KNOWN = np.arange(20) % 4 > 0  # the library lacks one spectrum of each class


def mixtures(n, noise=0.002, seed=0):
    """Pixels with one spectrum of each class, their fractions, and their shade."""
    rng = np.random.default_rng(seed)
    weights = np.zeros((n, 20))
    np.put_along_axis(weights, 4 * np.arange(5) + rng.integers(4, size=(n, 5)), 1, axis=1)
    fractions, light = rng.dirichlet(np.full(5, 0.4), n), rng.uniform(0.4, 1, (n, 1))
    image = light * (weights * (fractions @ MEMBERS.T)) @ FULL
    return image + noise * rng.normal(size=image.shape), fractions, light[:, 0]


Y, TRUTH, _ = mixtures(600)
EXPECTED = fx.cover(Y, FULL[KNOWN], LABELS[KNOWN])


def test_exact_mixtures_in_shade_are_recovered():
    image, fractions, light = mixtures(300, noise=0)
    found = fx.cover(image, FULL, list(LABELS))
    assert found.classes.tolist() == ["grass", "roof", "soil", "tree", "water"]
    assert_allclose(found.fractions, fractions, atol=0.01)
    assert_allclose(found.brightness, light, atol=0.01)
    assert np.median(found.rmse) < 1e-3
    assert not found.intimate


def test_results_are_feasible_and_the_rmse_is_the_noise():
    found = fx.cover(Y, FULL, LABELS)
    assert found.fractions.min() >= 0
    assert_allclose(found.fractions.sum(1), 1, atol=1e-14)
    assert np.median(found.rmse) == pytest.approx(0.002, rel=0.15)


def test_spectra_that_the_library_lacks_cost_less_than_with_shared_endmembers():
    shared = fx.fasun(Y, FULL[KNOWN], 5, max_iter=500).class_abundances(LABELS[KNOWN])
    assert np.abs(EXPECTED.fractions - TRUTH).mean() < 0.5 * np.abs(shared - TRUTH).mean()


def test_units_change_only_the_brightness():
    found = fx.cover(Y * 1e4, FULL[KNOWN] * 100, LABELS[KNOWN])
    for name, gain in zip(MAPS, (1, 1, 100, 1e4, 1), strict=True):
        assert_allclose(getattr(found, name) / gain, getattr(EXPECTED, name), atol=1e-8)


def test_shade_changes_no_fraction():
    light = np.random.default_rng(1).uniform(0.05, 1, (600, 1))
    found = EXPECTED.apply(Y * light)
    assert_allclose(found.fractions, EXPECTED.fractions, atol=1e-9)
    assert_allclose(found.brightness, EXPECTED.brightness * light[:, 0], rtol=1e-8)
    assert_allclose(found.rmse, EXPECTED.rmse * light[:, 0], rtol=1e-8)


def test_the_order_of_atoms_and_pixels_does_not_matter():
    found = fx.cover(Y[::-1], FULL[KNOWN][::-1], LABELS[KNOWN][::-1])
    assert_allclose(found.fractions[::-1], EXPECTED.fractions, atol=1e-9)


def test_pixels_left_out_are_nan_and_have_no_effect():
    image = np.concatenate([Y, np.zeros((2, 60)), np.full((2, 60), np.nan), 5 * Y[:2, ::-1]])
    found = fx.cover(image, FULL[KNOWN], LABELS[KNOWN], valid=np.arange(606) < 604)
    for name in MAPS:
        assert np.isnan(getattr(found, name)[600:]).all()
        assert_allclose(getattr(found, name)[:600], getattr(EXPECTED, name), atol=1e-9)


def test_a_few_saturated_pixels_stand_out_and_change_little_else():
    image = Y.copy()
    image[:5, -6:] = 6
    found = fx.cover(image, FULL[KNOWN], LABELS[KNOWN])
    assert found.rmse[:5].min() > 20 * found.rmse[5:].max()
    assert rmse(found.fractions[5:], EXPECTED.fractions[5:]) < 0.01


def test_powders_are_unmixed_as_albedo():
    rng, w = np.random.default_rng(0), np.linspace(0, 1, 5000)
    reflectance = w / (1 + 2 * np.sqrt(1 - w)) ** 2
    fractions, atoms = rng.dirichlet(np.ones(3), 40), FULL[[0, 8, 16]]
    image = np.interp(fractions @ np.interp(atoms, reflectance, w), w, reflectance)
    found = fx.cover(image + 1e-3 * rng.normal(size=image.shape), atoms, [1, 2, 3])
    assert found.intimate
    assert_allclose(found.fractions, fractions, atol=0.03)
    assert found.rmse.max() < 2e-3


def test_every_backend_agrees(place):
    image = Y.reshape(20, 30, 60).T.copy()
    image[:, 0, 0] = np.nan
    found = fx.cover(place.asarray(image), FULL[KNOWN].T, LABELS[KNOWN], band_axis=0)
    expected = fx.cover(image.T, FULL[KNOWN], LABELS[KNOWN])
    for name in MAPS:
        values = place.numpy(getattr(found, name)).T
        assert_array_equal(np.isnan(values), np.isnan(getattr(expected, name)))
        assert rmse(values, getattr(expected, name)) < place.by_dtype(2e-4, 1e-9)


def test_a_sampled_scene_gives_the_same_in_memory_on_disk_and_in_labelled_chunks(tmp_path):
    da, xr = pytest.importorskip("dask.array"), pytest.importorskip("xarray")
    cube = mixtures(9000)[0].reshape(90, 100, 60)
    cube[:50] = np.nan
    expected = fx.cover(cube, FULL[KNOWN], LABELS[KNOWN])
    np.save(tmp_path / "cube.npy", cube)
    mapped = fx.cover(np.load(tmp_path / "cube.npy", "r"), FULL[KNOWN], LABELS[KNOWN])
    assert_array_equal(mapped.fractions, expected.fractions)
    image = xr.DataArray(da.from_array(cube, (40, 35, 30)), dims=("y", "x", "band"))
    lazy = fx.cover(image, FULL[KNOWN], LABELS[KNOWN])
    assert isinstance(lazy.fractions.data, da.Array)
    assert lazy.rmse.dims == ("y", "x")
    assert_allclose(lazy.fractions.sel({"class": "soil"}), expected.fractions[..., 2], atol=1e-9)
    assert_allclose(lazy.brightness, expected.brightness, atol=1e-9)


def test_memory_beyond_the_output_does_not_grow():
    def extra(copies):
        image = np.tile(Y.astype("float32"), (copies, 1))
        tracemalloc.start()
        fx.cover(image, FULL, LABELS)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak - len(image) * 13 * 4

    assert extra(400) < 1.1 * extra(150)


def test_saved_and_pickled(tmp_path):
    EXPECTED.save(tmp_path / "a.npz")
    for again in (fx.load(tmp_path / "a.npz"), pickle.loads(pickle.dumps(EXPECTED))):
        assert type(again) is fx.Cover
        np.testing.assert_equal(vars(again), vars(EXPECTED))
        assert_array_equal(again.apply(Y).fractions, EXPECTED.fractions)
    with np.load(tmp_path / "a.npz") as members:
        np.savez(tmp_path / "b.npz", **{**members, "classes": members["classes"][1:]})
    with pytest.raises(ValueError, match="do not agree"):
        fx.load(tmp_path / "b.npz")


@pytest.mark.parametrize(
    ("image", "library", "classes"),
    [
        (Y[0], FULL, LABELS),
        (Y, FULL, [7] * 20),
        (Y[:, :1], FULL[:, :1], LABELS),
        (Y[:, ::20], FULL[:, ::20], range(20)),
        (np.concatenate([Y[:9], -Y[:1]]), FULL[[0, 0, 4]], [1, 2, 2]),
    ],
)
@pytest.mark.filterwarnings("ignore:the library explains")
def test_degenerate_problems_stay_on_the_simplex(image, library, classes):
    found = fx.cover(image, library, classes, dtype="float32")
    assert_allclose(found.fractions.sum(-1), 1, atol=1e-6)
    assert np.isfinite([found.uncertainty.sum(), found.brightness.sum(), found.rmse.sum()]).all()


@pytest.mark.parametrize(
    ("library", "classes", "cause"),
    [
        (FULL, LABELS[1:], "each of the 20 atoms"),
        (FULL, None, "got None"),
        (FULL, [None, *LABELS[1:]], "lacks a label for atoms 0"),
        (FULL, [np.nan, *range(19)], "lacks a label"),
        (FULL * (np.arange(20) != 3)[:, None], LABELS, "zero in atoms 3.*shade"),
        (np.tile(FULL, (251, 1)), np.tile(LABELS, 251), "limit of 5,000.*prune"),
    ],
)
def test_errors(library, classes, cause):
    with pytest.raises(ValueError, match=cause):
        fx.cover(Y, library, classes)


def test_a_library_that_does_not_suit_the_scene_warns():
    with pytest.warns(fx.DataWarning, match="explains the scene poorly"):
        fx.cover(Y * (np.arange(60) % 20 > 5) + 0.1 * Y, FULL, LABELS)


@pytest.mark.filterwarnings("ignore:the library explains")
def test_hundreds_of_classes_are_fitted_about_as_well_as_by_nnls():
    spectra = fx.datasets.make_library(500, 60).spectra
    pixels = fx.datasets.make_mixed(spectra, pixels=50, seed=1).image
    library = spectra[::2] * np.linspace(0.7, 1.3, 60)
    least = [nnls(library.T, pixel, maxiter=10_000)[1] / 60**0.5 for pixel in pixels]
    found = fx.cover(pixels, library, np.arange(250))
    assert np.median(found.rmse / least) < 2

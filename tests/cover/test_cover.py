import dataclasses
import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls

import funmix_core as fx
from funmix_core._cover._stored_model import KEYS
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


@pytest.mark.parametrize(
    "library",
    [FULL[[0, 8], ::20], FULL[[0, 8, 16], ::10], FULL[::4, ::10], FULL[[0, 0, 8], ::10], FULL],
    ids=["2 in 3 bands", "3 in 6", "5 in 6", "a copy", "20 in 60"],
)
def test_exact_mixtures_of_fewer_spectra_than_bands_are_exact(library):
    rng = np.random.default_rng(0)
    classes = np.unique(library, axis=0, return_inverse=True)[1] % 5
    weights = np.vstack([rng.dirichlet([0.3] * len(library), 100), np.eye(len(library))])
    image = rng.uniform(0.4, 1, (len(weights), 1)) * weights @ library
    found = fx.cover(image, library, classes)
    assert_allclose(found.fractions, weights @ (classes[:, None] == found.classes), atol=1e-3)
    assert found.uncertainty.max() < 1e-3


def test_little_noise_in_few_bands_costs_about_what_it_costs_least_squares():
    rng, library = np.random.default_rng(0), FULL[[0, 8, 16], ::10]
    truth = rng.dirichlet([1] * 3, 200)
    image = truth @ library + 0.0005 * rng.normal(size=(200, 6))
    plain = np.array([nnls(library.T, pixel)[0] for pixel in image])
    least = rmse(plain / plain.sum(axis=1, keepdims=True), truth)
    assert rmse(fx.cover(image, library, range(3)).fractions, truth) < 1.3 * least


@pytest.mark.parametrize("order", [1, 2])
def test_the_scale_and_order_of_a_normalised_library_do_not_matter(order):
    library = FULL[[*np.flatnonzero(KNOWN), 1]]  # one spectrum is in two classes
    library = library / np.linalg.norm(library, order, axis=1, keepdims=True)
    labels = np.append(LABELS[KNOWN], "roof")
    first = fx.cover(Y[:100], 100 * library, labels)
    assert_allclose(
        fx.cover(Y[:100], 7 * library[::-1], labels[::-1]).fractions, first.fractions, 0, 1e-8
    )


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


def test_a_dark_scene_is_no_powder():
    """Albedo compresses brightness, so mixtures without shade fit a dark scene better in it."""
    library = np.vstack([np.where(np.arange(60) < 30, 0.04, 0.45), np.full(60, 0.08), FULL[0]])
    image = library[0] + 0.002 * np.random.default_rng(0).normal(size=(50, 60))
    for light in (0.5, 0.7, 0.8):
        assert not fx.cover(light * image, library, range(3)).intimate


@pytest.mark.parametrize(("first", "noise"), [(1, 0.001), (0.3, 0.011)])
def test_powders_are_unmixed_as_albedo(first, noise):
    """In the second case, shade hides most of what albedo gains."""
    rng, w = np.random.default_rng(0), np.linspace(0, 1, 5000)
    reflectance = w / (1 + 2 * np.sqrt(1 - w)) ** 2
    fractions, atoms = rng.dirichlet(np.ones(3), 40), FULL[[0, 8, 16]] * [[first], [1], [1]]
    image = np.interp(fractions @ np.interp(atoms, reflectance, w), w, reflectance)
    found = fx.cover(image + noise * rng.normal(size=image.shape), atoms, [1, 2, 3])
    assert found.intimate
    assert np.abs(found.fractions - fractions).mean() < 7 * noise
    assert found.rmse.max() < 2 * noise


def test_the_caller_can_choose_the_kind_of_mixing():
    w = np.linspace(0, 1, 20_000)
    reflectance = w / (1 + 2 * np.sqrt(1 - w)) ** 2
    fractions, atoms = np.random.default_rng(0).dirichlet(np.ones(3), 40), FULL[[0, 8, 16]]
    powder = np.interp(fractions @ np.interp(atoms, reflectance, w), w, reflectance)
    areal = fx.cover(powder, atoms, range(3), intimate=False)
    assert not areal.intimate
    assert rmse(areal.fractions, fractions) > 0.01
    assert_allclose(fx.cover(powder, atoms, range(3), intimate=True).fractions, fractions, 0, 1e-3)
    assert fx.cover(fractions @ atoms, atoms, range(3), intimate=np.True_).intimate is True
    with pytest.raises(ValueError, match=r"from 0 to 1.*library reaches.*scale factor"):
        fx.cover(powder, 100 * atoms, range(3), intimate=True)
    with pytest.raises(TypeError, match="True, False, or None"):
        fx.cover(powder, atoms, range(3), intimate="no")
    estimators = pytest.importorskip("funmix_core.estimators")
    estimator = estimators.Cover(atoms, range(3), intimate=False).fit(powder)
    assert_allclose(estimator.transform(powder), areal.fractions, atol=1e-12)


@pytest.mark.parametrize(
    "plots",
    [None, (Y[:40], TRUTH[:40, ::-1]), (Y[:40], TRUTH[:40, ::-1] * [1, 1, 1, np.nan, np.nan])],
    ids=["alone", "plots", "plots of some classes"],
)
def test_every_backend_agrees(place, plots):
    image, given = Y.reshape(20, 30, 60).T.copy(), {"classes": LABELS[KNOWN], "plots": plots}
    image[:, 0, 0] = np.nan
    found = fx.cover(place.asarray(image), FULL[KNOWN].T, **given, band_axis=0)
    expected = fx.cover(image.T, FULL[KNOWN], **given)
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
    assert np.median(found.rmse / least) < 1.005


@pytest.mark.parametrize("shade", [np.full(60, 0.02), 0.002 * FULL[7]])
def test_a_spectrum_of_shade_is_left_out(shade):
    with pytest.warns(fx.DataWarning, match="atoms 15 .* nearly black"):
        found = fx.cover(Y, np.vstack([FULL[KNOWN], shade]), [*LABELS[KNOWN], "~shade"])
    assert found.atoms_used.tolist() == [True] * 15 + [False]
    assert found.fractions[:, 5].max() < 1e-9
    assert_allclose(found.fractions[:, :5], EXPECTED.fractions, atol=0.02)


# Large libraries


def test_a_large_library_is_pruned_to_what_spans_it_and_little_changes(monkeypatch):
    rng, copies = np.random.default_rng(0), np.where(np.arange(20) % 4 == 1, 70, KNOWN * 3)
    tilts = 1 + 0.08 * rng.normal(size=(copies.sum(), 1)) * np.linspace(-1, 1, 60)
    library, labels = np.repeat(FULL, copies, axis=0) * tilts, np.repeat(LABELS, copies)
    found = fx.cover(Y[:200], library, labels)
    used = found.atoms_used
    assert used.sum() < 60
    assert f"pruned to {used.sum()} of 380 atoms" in repr(found)
    for atom, label in zip(library, labels, strict=True):
        assert nnls(library[used & (labels == label)].T, atom)[1] < 0.016 * np.linalg.norm(atom)
    monkeypatch.setattr("funmix_core._cover._library._MAX_UNPRUNED", 380)
    whole = fx.cover(Y[:200], library, labels)
    assert whole.atoms_used.all()
    assert np.abs(found.fractions - whole.fractions).mean() < 0.01
    assert_allclose(found.brightness, whole.brightness, rtol=0.05)


def test_a_pruned_class_keeps_its_share_of_what_two_classes_explain_alike():
    library = np.repeat(FULL[[0, 0, 8]], [300, 30, 1], axis=0)
    found = fx.cover(FULL[0], library, np.repeat([0, 1, 2], [300, 30, 1]))
    assert found.atoms_used.sum() == 3
    assert_allclose(found.fractions, [10 / 11, 1 / 11, 0], atol=0.02)


# Applying a result


def test_tiles_get_exactly_what_the_whole_scene_got():
    for tile in (slice(0, 1), slice(100, 350)):
        found = EXPECTED.apply(Y[tile])
        for name in MAPS:
            assert_allclose(getattr(found, name), getattr(EXPECTED, name)[tile], atol=1e-10)
    assert np.isnan(EXPECTED.apply(Y, valid=np.zeros(600, bool)).fractions).all()


def test_apply_keeps_the_layout_and_the_labels(tmp_path):
    xr = pytest.importorskip("xarray")
    fx.cover(Y.T, FULL[KNOWN].T, LABELS[KNOWN], band_axis=0).save(tmp_path / "a.npz")
    assert_allclose(fx.load(tmp_path / "a.npz").apply(Y.T).fractions.T, EXPECTED.fractions, 0, 1e-9)
    image = xr.DataArray(Y.T, {"nm": 400 + 30 * np.arange(60)}, ("nm", "site"))
    first = fx.cover(image, FULL[KNOWN], LABELS[KNOWN], band_axis="nm")
    soil = first.apply(image[:, :9]).fractions.sel({"class": "soil"})
    assert_allclose(soil, EXPECTED.fractions[:9, 2], atol=1e-9)
    assert_allclose(first.apply(image[::-1]).fractions, EXPECTED.fractions, atol=1e-9)


def test_apply_checks_its_image():
    with pytest.warns(fx.DataWarning, match="-9999, which looks like a fill value"):
        EXPECTED.apply(np.vstack([Y[:9], np.full(60, -9999)]))
    with pytest.raises(ValueError, match="59"):
        EXPECTED.apply(Y[:, 1:])
    with pytest.warns(fx.DataWarning, match="bands 3 are NaN"):
        EXPECTED.apply(np.where(np.arange(60) == 3, np.nan, Y))


def test_a_result_of_maps_alone_opens_but_cannot_be_applied(tmp_path):
    maps = {name: getattr(EXPECTED, name) for name in (*MAPS[:4], "classes")}
    np.savez(
        tmp_path / "a.npz", funmix_format=1, kind="cover", intimate=False, band_axis=-1, **maps
    )
    found = fx.load(tmp_path / "a.npz")
    assert_array_equal(found.fractions, EXPECTED.fractions)
    assert (found.unmodelled, found.validation, found.atoms_used) == (None, None, None)
    found.save(tmp_path / "b.npz")
    with pytest.raises(ValueError, match=r"only maps.*run funmix_core\.cover again"):
        fx.load(tmp_path / "b.npz").apply(Y)


def test_the_model_is_stored_under_its_released_keys(tmp_path):
    released = [
        *("atoms", "Q", "data", "counted", "areas", "dark", "poor", "trace", "variance"),
        *("guide_share", "guide_axes", "guide_origin", "guide_centres", "guide_weights"),
        *("plot_axes", "plot_origin", "plot_gains", "plot_centres", "plot_weights", "plot_spread"),
    ]
    found = fx.cover(Y, FULL[KNOWN], LABELS[KNOWN], plots=(Y[:40], TRUTH[:40, ::-1]))
    assert list(pickle.loads(pickle.dumps(found))._model) == released
    found.save(tmp_path / "a.npz")
    with np.load(tmp_path / "a.npz") as members:
        assert [name[6:] for name in members if name.startswith("model_")] == released


@pytest.mark.parametrize("field", ["regression_coefficients", "ridge_operator", "class_weights"])
def test_a_damaged_model_is_refused(tmp_path, field):
    model = EXPECTED._model | {KEYS[field]: EXPECTED._model[KEYS[field]][1:]}
    dataclasses.replace(EXPECTED, _model=model).save(tmp_path / "a.npz")
    with pytest.raises(ValueError, match="damaged"):
        fx.load(tmp_path / "a.npz")

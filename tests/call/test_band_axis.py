"""`band_axis` takes any axis, and the maps of every result have their layers there."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import funmix_core as fx
from tests import rocks

WAVELENGTHS = np.arange(1965.0, 2490, 15)
LIBRARY = rocks.library(WAVELENGTHS)[:5]
CLASSES = rocks.NAMES[:5]
RNG = np.random.default_rng(0)
TRUTH = RNG.dirichlet([0.4] * 3, (2, 6, 7))
BATCH = TRUTH @ LIBRARY[[0, 1, 3]]
CUBE = BATCH[0] + 1e-3 * RNG.standard_normal(BATCH[0].shape)


def assert_layers_at(axis, found, expected):
    assert_allclose(np.moveaxis(np.asarray(found), axis, -1), expected, atol=1e-6)


@pytest.mark.slow_on_jax
def test_a_batch_on_every_backend(place):
    axis = 1
    valid = RNG.random((6, 7)) > 0.2
    image = place.asarray(np.moveaxis(BATCH, -1, axis))
    found = place.numpy(fx.fcls(image, LIBRARY[[0, 1, 3]], band_axis=axis, valid=valid))
    expected = np.where(valid[..., None], TRUTH, np.nan)
    assert_allclose(found, np.moveaxis(expected, -1, axis), atol=1e-4)


@pytest.mark.parametrize("axis", [0, 1, 2, 3, -2, -4])
@pytest.mark.parametrize("kind", ["numpy", "dask", "xarray"])
def test_only_zero_transposes_the_library(kind, axis):
    image = np.moveaxis(BATCH, -1, axis)
    if kind == "dask":
        image = pytest.importorskip("dask.array").from_array(image, chunks=5 if axis else 20)
    elif kind == "xarray":
        image = pytest.importorskip("xarray").DataArray(image)
    endmembers = LIBRARY[[0, 1, 3]]
    found = fx.fcls(image, endmembers if axis else endmembers.T, band_axis=axis)
    assert_layers_at(axis, found, TRUTH)
    if kind == "xarray":
        assert found.dims[axis] == "endmember"


def everything(image, axis, folder):
    """Return the results of all methods, after they have been saved and loaded."""
    fit = fx.fasun(image, LIBRARY, 3, band_axis=axis)
    results = {
        "fit": fit,
        "identified": fx.identify(image, LIBRARY, fit),
        "smoothed": fx.smooth(image, fit),
        "named": fx.name_endmembers(image, LIBRARY, fit, CLASSES, WAVELENGTHS),
        "cover": fx.cover(image, LIBRARY, CLASSES, band_axis=axis),
        "minerals": fx.minerals(image, LIBRARY, CLASSES, WAVELENGTHS, band_axis=axis),
    }
    for name, result in results.items():
        fx.save(result, folder / name, overwrite=True)
    return {name: fx.load(folder / name) for name in results}


def layered_maps(results, image):
    fit = results["fit"]
    return [
        *(results[name].abundances for name in ("fit", "identified", "smoothed")),
        fit.apply(image),
        fit.library_abundances(),
        fit.class_abundances(CLASSES),
        fx.smooth(image, fit).abundances,
        results["cover"].fractions,
        results["cover"].apply(image).uncertainty,
        results["minerals"].best,
        results["minerals"].depth,
    ]


@pytest.fixture(scope="module")
def bands_last(tmp_path_factory):
    return everything(CUBE, -1, tmp_path_factory.mktemp("results"))


@pytest.mark.parametrize("axis", [1, -3])
def test_results_keep_their_axis_through_files_and_later_calls(bands_last, axis, tmp_path):
    image = np.moveaxis(CUBE, -1, axis)
    results = everything(image, axis, tmp_path)
    pairs = zip(layered_maps(results, image), layered_maps(bands_last, CUBE), strict=True)
    for found, expected in pairs:
        assert_layers_at(axis, found, expected)
    assert results["named"].minerals == bands_last["named"].minerals
    assert_allclose(results["fit"].endmembers, bands_last["fit"].endmembers, atol=1e-6)


@pytest.mark.parametrize("name", ["fit", pytest.param("cover", marks=pytest.mark.slow)])
def test_figures_show_the_same_decimated_maps(bands_last, name, tmp_path, monkeypatch):
    plot = pytest.importorskip("funmix_core.plot", exc_type=ImportError)
    monkeypatch.setattr("funmix_core.plot._view.MAX_PIXELS", 12)
    results = everything(np.moveaxis(CUBE, -1, 1), 1, tmp_path)[name], bands_last[name]
    found, expected = (
        [shown.get_array() for axes in plot.abundances(result).axes for shown in axes.images]
        for result in results
    )
    assert expected[0].shape == (3, 4)
    assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("axis", [3, -4, 1.0, True, "band"])
def test_an_axis_that_the_image_lacks(axis):
    with pytest.raises(ValueError, match="band_axis must be an axis of the image"):
        fx.fcls(CUBE, LIBRARY, band_axis=axis)


def test_a_batch_without_band_axis_is_told_which_to_pass():
    with pytest.raises(ValueError, match="pass band_axis=1"):
        fx.fcls(np.moveaxis(BATCH, -1, 1), LIBRARY)

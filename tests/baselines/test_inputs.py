"""The conventions that the baselines share with the main methods."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import funmix_core as fx
from funmix_core import baselines
from tests.baselines.cases import IMAGE, LIBRARY, PIXELS, REGRESSIONS

VALID = np.arange(108).reshape(12, 9) % 7 > 0


@pytest.fixture(params=REGRESSIONS)
def method(request):
    if request.param == "mua":
        pytest.importorskip("skimage")
    return REGRESSIONS[request.param]


def test_pixels_left_out_are_nan_and_affect_no_other(method):
    spoiled = np.where(VALID[..., None], IMAGE, 7.0)
    before = spoiled.copy()
    found = method(spoiled, LIBRARY, valid=VALID)
    assert_array_equal(spoiled, before)
    assert_array_equal(np.isnan(found), np.broadcast_to(~VALID[..., None], found.shape))
    assert_array_equal(found, method(np.where(VALID[..., None], IMAGE, np.inf), LIBRARY))


def test_the_papers_layout(method):
    found = method(np.moveaxis(IMAGE, -1, 0), LIBRARY.T, band_axis=0)
    assert_allclose(np.moveaxis(found, 0, -1), method(IMAGE, LIBRARY), atol=1e-9)


def test_weights_scale_with_the_square_of_the_data(method):
    weights = {"sparsity": 0.01}
    if method is REGRESSIONS["mua"]:
        weights |= {"coarse_sparsity": 0.002, "pull": 0.5}
    scaled = {name: value * 1e8 for name, value in weights.items()}
    found = method(IMAGE * 1e4, LIBRARY * 1e4, dtype="float32", **scaled)
    assert_allclose(found, method(IMAGE, LIBRARY, **weights), atol=2e-3)


def test_callback_can_stop_a_run_and_progress_shows(method, capsys):
    checks = []
    method(IMAGE, LIBRARY, callback=lambda check: checks.append(check) or len(checks) == 2)
    assert [check.iteration for check in checks] == [1, 2]
    assert capsys.readouterr() == ("", "")
    method(IMAGE, LIBRARY, progress=True)
    assert "100%" in capsys.readouterr().err


def test_a_scene_past_the_limit_is_refused_before_it_is_read(method):
    image = np.broadcast_to(PIXELS[0], (1000, 1000, 24))
    library = np.tile(LIBRARY, (20, 1))
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"pixels × atoms.*268,435,456"):
            method(image, library)
        assert tracemalloc.get_traced_memory()[1] < 2**22
    finally:
        tracemalloc.stop()


def test_chunked_and_labelled_images():
    da, xarray = pytest.importorskip("dask.array"), pytest.importorskip("xarray")
    expected = baselines.s2wsu(IMAGE, LIBRARY, valid=VALID)
    chunked = da.from_array(IMAGE, chunks=(5, 4, 10))
    image = xarray.DataArray(chunked, dims=("y", "x", "band"), coords={"x": np.arange(9) * 30})
    found = baselines.s2wsu(image, LIBRARY, valid=da.from_array(VALID, chunks=3))
    assert found.dims == ("y", "x", "atom")
    assert isinstance(found.data, da.Array)
    assert_array_equal(found.x, image.x)
    assert_allclose(found.values, expected, atol=1e-9)


def test_brightness_can_be_discounted():
    shaded = PIXELS * np.linspace(0.2, 3, len(PIXELS))[:, None]
    found, expected = (
        baselines.sunsal(Y, LIBRARY, normalize="brightness") for Y in (shaded, PIXELS)
    )
    assert_allclose(found, expected, atol=1e-9)


def test_warnings():
    with pytest.warns(fx.ConvergenceWarning, match="clsunsal did not converge in 1 "):
        baselines.clsunsal(IMAGE, LIBRARY, max_iter=1)
    with pytest.warns(fx.DataWarning, match="another scale"):
        baselines.s2wsu(IMAGE * 1e4, LIBRARY, max_iter=1)


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (12, 1)])
def test_thin_cubes(method, shape):
    image = IMAGE[: shape[0], : shape[1]]
    assert_allclose(method(image, LIBRARY) @ LIBRARY, image, atol=0.1)


@pytest.mark.parametrize(
    ("name", "changes", "error", "message"),
    [
        ("s2wsu", {"image": PIXELS}, ValueError, r"needs a cube.*\(108, 24\)"),
        ("mua", {"image": PIXELS}, ValueError, "needs a cube"),
        ("sunsal", {"image": IMAGE * np.nan}, ValueError, "no usable pixel"),
        ("sunsal", {"library": LIBRARY.T}, ValueError, "transpose"),
        ("sunsal", {"library": 0 * LIBRARY}, ValueError, "zero throughout"),
        ("sunsal", {"library": np.ones((5001, 24))}, ValueError, "prune"),
        ("sunsal", {"sparsity": -1}, ValueError, "sparsity"),
        ("s2wsu", {"sparsity": np.nan}, ValueError, "sparsity"),
        ("sunsal", {"sum_to_one": "no"}, TypeError, "sum_to_one"),
        ("clsunsal", {"max_iter": 0}, ValueError, "max_iter"),
        ("clsunsal", {"lambd": 1}, TypeError, r"clsunsal\(\) got an unexpected keyword"),
        ("mua", {"pull": -1}, ValueError, "pull"),
        ("mua", {"n_superpixels": 0}, ValueError, "n_superpixels"),
        ("mua", {"compactness": 0}, ValueError, "compactness"),
    ],
)
def test_bad_input(name, changes, error, message):
    with pytest.raises(error, match=message):
        getattr(baselines, name)(**{"image": IMAGE, "library": LIBRARY, **changes})


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [("mua", "skimage.segmentation", "baselines"), ("suncnn", "torch", "torch")],
)
def test_a_missing_package_names_its_extra(monkeypatch, name, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"funmix-core\[{extra}\]"):
        getattr(baselines, name)(IMAGE, LIBRARY)


def test_importing_loads_no_optional_package():
    program = (
        "import sys, funmix_core.baselines, funmix_core.library, funmix_core.cli._reproduce;"
        "print({'torch', 'jax', 'scipy', 'skimage', 'matplotlib', 'dask'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "set()"

import re
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import funmix_core as fx
from funmix_backends import backend_names, backend_of, get_backend, move
from funmix_core.cli import main

ROOT = Path(__file__).parents[2]
LIBRARY = fx.datasets.make_library(20, 30).spectra
IMAGE = fx.datasets.make_mixed(LIBRARY, pixels=200, atoms=[1, 9, 14]).image


def test_arrays_move_between_any_two_backends(place):
    values = np.arange(6.0).reshape(2, 3)
    here = backend_of(place.asarray(values))
    for name in ("numpy", "torch", "jax"):
        pytest.importorskip(name)
        there = get_backend(name, "cpu")
        with there.scope(place.dtype):
            moved = move(place.asarray(values), there, place.dtype)
            assert backend_of(moved) == there
            assert_array_equal(place.numpy(move(moved, here, place.dtype)), values)


@pytest.mark.parametrize("name", ["torch", "jax", "cupy"])
def test_a_missing_library_names_its_extra(name, monkeypatch):
    monkeypatch.setitem(sys.modules, {"jax": "jax.numpy"}.get(name, name), None)
    with pytest.raises(
        fx.BackendUnavailableError, match=rf'funmix-core\[{name}.*pip install "{name}'
    ):
        fx.fcls(IMAGE, LIBRARY[:2], backend=name)


@pytest.mark.parametrize("name", ["torch", "jax"])
def test_a_missing_device_lists_the_others(name):
    pytest.importorskip(name)
    with pytest.raises(fx.BackendUnavailableError, match=r"no device 'cuda:99'; available: .*cpu"):
        fx.fcls(IMAGE, LIBRARY[:2], backend=name, device="cuda:99")


def test_another_device_of_the_same_library():
    xp = pytest.importorskip("array_api_strict")
    image = xp.asarray(IMAGE, device=xp.Device("device1"))
    assert fx.fcls(image, LIBRARY[:2], device="device2").device == image.device
    with pytest.raises(ValueError, match="float64 is not available"):
        fx.fcls(image, LIBRARY[:2], device="no_float64")


def test_float64_is_never_narrowed_on_jax():
    jax = pytest.importorskip("jax")
    assert_allclose(
        fx.fcls(IMAGE, LIBRARY[:2], backend="jax"), fx.fcls(IMAGE, LIBRARY[:2]), atol=1e-13
    )
    with pytest.raises(ValueError, match="jax_enable_x64"):
        fx.fcls(jax.numpy.asarray(IMAGE), LIBRARY[:2], dtype="float64")


def test_the_documented_plugin(tmp_path, monkeypatch, capsys):
    pytest.importorskip("array_api_strict")
    page = (ROOT / "docs" / "embedding.md").read_text().partition("## Adding a backend")[2]
    code, metadata = (
        re.search(rf"```{kind}\n(.*?)```", page, re.S)[1] for kind in ("python", "toml")
    )
    group, name, target = re.search(r'entry-points."(.*)"\]\n(\w+) = "(.*)"', metadata).groups()
    (tmp_path / f"{target.partition(':')[0]}.py").write_text(code)
    info = tmp_path / "plugin-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: plugin\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(f"[{group}]\n{name} = {target}\n")
    assert name not in backend_names()
    monkeypatch.syspath_prepend(tmp_path)

    result = fx.fasun(IMAGE, LIBRARY, 3, backend=name, device="device1")
    assert_allclose(result.abundances, fx.fasun(IMAGE, LIBRARY, 3).abundances, atol=1e-6)
    assert backend_of(get_backend(name).from_numpy(IMAGE)).name == name
    assert main(["info"]) == 0
    assert re.search(rf"^{name} .*device1", capsys.readouterr().out, re.M)


@pytest.mark.parametrize(
    ("wanted", "fails"), [("numpy", False), ("numpy,torch", True), ("np", True)]
)
def test_a_required_backend_that_is_missing_fails_the_tests(wanted, fails, monkeypatch, request):
    from tests.conftest import pytest_sessionstart

    monkeypatch.setitem(sys.modules, "torch", None)
    monkeypatch.setattr(request.config.option, "require_backends", wanted)
    if fails:
        with pytest.raises(pytest.UsageError, match="require-backends"):
            pytest_sessionstart(request.session)
    else:
        assert pytest_sessionstart(request.session) is None

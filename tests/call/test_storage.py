import dataclasses
import errno
import os

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import funmix_core as fx
from funmix_core._call._storage import load, save

ARRAYS = ("abundances", "endmembers", "weights", "rmse")
LIBRARY = fx.datasets.make_library(12, 20).spectra


@pytest.fixture(scope="module")
def image():
    values = fx.datasets.make_fields(LIBRARY, size=8, atoms=[0, 5, 9], snr=45).image[:, :7]
    values[0, 0] = np.nan
    return values


@pytest.fixture(scope="module")
def result(image):
    return fx.fasun(image, LIBRARY, 3, normalize="brightness")


def assert_same(loaded, original, read=np.asarray):
    assert type(loaded) is type(original)
    for field in dataclasses.fields(original):
        ours, theirs = getattr(loaded, field.name), getattr(original, field.name)
        if field.name in ARRAYS:
            assert type(ours) is np.ndarray
            assert_array_equal(ours, read(theirs), strict=True)
        else:
            assert repr(ours) == repr(theirs)


def version_one(**changes):
    members = {
        "funmix_format": 1,
        "kind": "identification",
        "abundances": [[0.25, 0.75]],
        "endmembers": [[1.0, 0.0, 0.0], [0.0, 0.5, 0.5]],
        "weights": [[1.0, 0.0, 0.0], [0.0, 0.5, 0.5]],
        "rmse": [0.125],
        "objective": 2.5,
        "n_iter": 10,
        "converged": True,
        "history": [[5.0, 3.0, 0.1], [10.0, 2.5, 0.001]],
        "band_axis": -1,
        "normalize": "",
        "sparsity": np.nan,
        "shrinkage": 0.25,
        "atoms": [0, -1],
        "candidates": [[0.0, 0.0, 0.0], [1.0, 2.0, 0.5], [1.0, 1.0, 0.75]],
    }
    return {key: value for key, value in (members | changes).items() if value is not None}


def test_version_one_stays_readable(tmp_path):
    np.savez(tmp_path / "a.npz", **version_one())
    loaded = load(tmp_path / "a.npz")
    assert loaded.atoms == (0, None)
    assert loaded.candidates == (((0, 0.0),), ((2, 0.5), (1, 0.75)))
    assert loaded.history[1] == fx.Check(iteration=10, objective=2.5, stationarity=0.001)
    assert (loaded.objective, loaded.n_iter, loaded.converged) == (2.5, 10, True)
    assert (loaded.normalize, loaded.rmse.tolist()) == (None, [0.125])
    assert (loaded.sparsity, loaded.shrinkage) == (None, 0.25)
    assert loaded.library_abundances().tolist() == [[0.25, 0.375, 0.375]]


def test_loaded_endmembers_apply_to_a_scene(tmp_path, image, result):
    save(result, tmp_path / "model")
    assert os.listdir(tmp_path) == ["model"]
    assert_same(loaded := load(tmp_path / "model"), result)
    assert_allclose(loaded.apply(image), result.abundances, atol=1e-9)


def test_identification_in_the_papers_layout(tmp_path, image):
    Y = np.moveaxis(image, -1, 0)
    named = fx.identify(Y, LIBRARY.T, fx.suns(Y, LIBRARY.T, 3, band_axis=0, tol=1e-4))
    save(named, tmp_path / "a.npz")
    assert_same(load(tmp_path / "a.npz"), named)


def test_results_of_every_backend(tmp_path, place, result):
    moved = dataclasses.replace(result, **{k: place.asarray(getattr(result, k)) for k in ARRAYS})
    save(moved, tmp_path / "a.npz")
    assert_same(load(tmp_path / "a.npz"), moved, place.numpy)


def test_lazy_labelled_result_is_saved_in_one_pass(tmp_path, image):
    xarray, da = pytest.importorskip("xarray"), pytest.importorskip("dask.array")
    reads = []
    lazy = da.from_array(image, (4, -1, -1)).map_blocks(lambda x: reads.append(1) or x, meta=image)
    fitted = fx.fasun(xarray.DataArray(lazy, dims=("y", "x", "band")), LIBRARY, 3)
    reads.clear()
    save(fitted, tmp_path / "a.npz")
    assert len(reads) == 2
    assert_same(load(tmp_path / "a.npz"), fitted)


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_an_earlier_file_is_kept(tmp_path, monkeypatch, result, failure):
    (path := tmp_path / "a.npz").write_text("earlier")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        save(result, path)

    def fail(file, **_):
        file.write(b"half")
        raise failure

    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", fail)
        with pytest.raises(type(failure)):
            save(result, path, overwrite=True)
    assert (os.listdir(tmp_path), path.read_text()) == (["a.npz"], "earlier")
    save(result, path, overwrite=True)
    assert_same(load(path), result)


def test_bad_arguments(tmp_path, result):
    with pytest.raises(FileNotFoundError, match="folder that exists"):
        save(result, tmp_path / "no" / "a.npz")
    with pytest.raises(IsADirectoryError):
        save(result, tmp_path, overwrite=True)
    with pytest.raises(TypeError, match="then a path"):
        save(tmp_path / "a.npz", result)
    with pytest.raises(FileNotFoundError, match="no such file"):
        load(tmp_path / "a.npz")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"funmix_format": 2, "weights": None}, "version 2.*upgrade"),
        ({"funmix_format": None}, "no saved result"),
        ({"rmse": None}, "lacks 'rmse'"),
        ({"rmse": [0.1, 0.2]}, "do not agree"),
        ({"band_axis": 5}, "do not agree"),
        ({"band_axis": 0.5}, "band_axis"),
        ({"atoms": [0, 3]}, "atoms"),
        ({"history": np.array([{}], object)}, "Object arrays"),
    ],
)
def test_other_content_is_refused(tmp_path, changes, message):
    np.savez(tmp_path / "a.npz", **version_one(**changes))
    with pytest.raises(ValueError, match=message):
        load(tmp_path / "a.npz")


def test_damage_never_changes_a_result(tmp_path, result):
    save(result, path := tmp_path / "a.npz")
    whole = path.read_bytes()
    for damaged in (b"", whole[: len(whole) // 2], whole[:-1], whole.replace(b"<f8", b"<f4")):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match=r"a\.npz is damaged"):
            load(path)
    refused = 0
    for at in (positions := range(0, len(whole), 37)):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :])
        try:
            assert_same(load(path), result)
        except ValueError:
            refused += 1
    assert refused > len(positions) / 2

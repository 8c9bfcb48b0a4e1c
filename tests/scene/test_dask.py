import numpy as np
import pytest
from numpy.testing import assert_allclose

import funmix_core as fx

da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")

LIBRARY = fx.datasets.make_library(60, 40).spectra


def make_cube():
    """40,000 pixels: a block with no data, and one material in 40 pixels of another block."""
    scene = fx.datasets.make_fields(LIBRARY, size=200, atoms=[2, 17, 30])
    cube = scene.image
    cube[150:154, 20:30] += LIBRARY[45] - scene.abundances[150:154, 20:30] @ LIBRARY[scene.atoms]
    cube[:50, :100] = np.nan
    return cube


CUBE = make_cube()
SMALL = CUBE[40:70, 90:120]


@pytest.fixture(scope="module")
def expected():
    return fx.fasun(CUBE, LIBRARY, 4)


def assert_same(result, expected):
    assert isinstance(result.abundances, da.Array)
    assert isinstance(result.rmse, da.Array)
    assert result.converged
    assert result.objective == pytest.approx(expected.objective, rel=1e-6)
    abundances, rmse = da.compute(result.abundances, result.rmse)
    assert_allclose(abundances, expected.abundances, atol=2e-3)
    assert_allclose(rmse, expected.rmse, atol=1e-4)


@pytest.mark.parametrize("method", [fx.fasun, fx.suns, fx.misisun])
@pytest.mark.parametrize("chunks", [(70, 110, -1), (-1, -1, 7)])
def test_any_chunking(method, chunks):
    assert_same(method(da.from_array(CUBE, chunks), LIBRARY, 4), method(CUBE, LIBRARY, 4))


@pytest.mark.parametrize("backend", ["numpy", "torch", "jax"])
def test_fcls_on_each_backend_with_a_mask(backend):
    pytest.importorskip(backend)
    valid = np.arange(900).reshape(30, 30) % 7 > 0
    image = da.from_array(SMALL.T, (13, (0, 15, 15), 15))
    found = fx.fcls(
        image, LIBRARY[:3].T, valid=da.from_array(valid.T, 11), band_axis=0, backend=backend
    )
    assert isinstance(found, da.Array)
    assert_allclose(found.compute().T, fx.fcls(SMALL, LIBRARY[:3], valid=valid), atol=1e-10)


def test_masked_chunks_and_derived_maps(torch):
    image = da.ma.masked_equal(da.from_array(np.nan_to_num(SMALL, nan=-9999), 12), -9999)
    result = fx.fasun(image, LIBRARY, 3, normalize="brightness", backend="torch")
    expected = fx.fasun(SMALL, LIBRARY, 3, normalize="brightness")
    assert_same(result, expected)
    assert_allclose(result.library_abundances().compute(), expected.library_abundances(), atol=1e-4)
    assert fx.estimate_n_endmembers(image) == fx.estimate_n_endmembers(SMALL)


def test_passes_are_few_and_the_maps_take_one_more(monkeypatch):
    reads = []

    def read(chunk):
        reads.append(chunk.shape)
        return chunk

    image = da.from_array(CUBE, (50, 100, -1)).map_blocks(read, meta=CUBE[:0, :0, :0])
    result = fx.fasun(image, LIBRARY, 4)
    assert 3 <= len(reads) / image.npartitions <= 7
    reads.clear()
    da.compute(result.abundances, result.rmse)
    assert len(reads) == image.npartitions
    assert set(fx.identify(image, LIBRARY, result).atoms) == {2, 17, 30, 45}

    reads.clear()  # a tolerance that no pass can meet
    monkeypatch.setattr("funmix_core._fasun._correction._SCENE_TOL_FACTOR", 0)
    monkeypatch.setattr("funmix_core._fasun._correction._NEGLIGIBLE_FACTOR", 0)
    monkeypatch.setattr("funmix_core._fasun._correction._ROUNDING", 0)
    with pytest.warns(fx.ConvergenceWarning, match="passes"):
        fx.fasun(image, LIBRARY, 4)
    assert 8 < len(reads) / image.npartitions <= 11


def test_errors():
    with pytest.raises(ValueError, match="no usable pixel"):
        fx.fasun(da.from_array(CUBE[:50, :100], 20), LIBRARY, 2)
    pixels = da.from_array(SMALL.reshape(-1, 40), 100)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        fx.fasun(pixels[pixels[:, 0] > 0], LIBRARY, 3)


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning",
    "ignore:Sending large graph",
    "ignore::pytest.PytestUnraisableExceptionWarning",
)
@pytest.mark.slow
def test_a_cluster_gives_the_same_result_even_if_a_worker_stops(expected):
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, distributed.Client(cluster) as client:
        image = da.from_array(CUBE, (50, 100, -1)).persist()
        distributed.wait(image)
        assert all(client.has_what().values())
        whole = fx.fasun(image, LIBRARY, 4)
        assert_same(whole, expected)
        assert whole.library_abundances()[150:154, 20:30, 45].mean().compute() > 0.9

        # Unpersisted, so that the chunks which die with the worker can be read again.
        image, workers = da.from_array(CUBE, (50, 100, -1)), list(cluster.workers.values())

        def stop_a_worker(check):
            if len(workers) == 2:
                cluster.sync(workers.pop().close)

        survived = fx.fasun(image, LIBRARY, 4, callback=stop_a_worker)
        assert len(client.scheduler_info()["workers"]) == 1
        assert survived.objective == whole.objective
        assert_same(survived, expected)

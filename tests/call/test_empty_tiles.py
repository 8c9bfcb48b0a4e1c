"""A tile with no usable pixel gives NaN, so that it does not stop a run over many tiles."""

import numpy as np
import pytest

import funmix_core as fx

E = fx.datasets.make_library(40, 20).spectra[[1, 14, 27]]
IMAGE = np.random.default_rng(0).dirichlet([1] * 3, (6, 5)) @ E
TILES = {
    "NaN": (IMAGE * np.nan, None),
    "infinite": (IMAGE * np.inf, None),
    "masked": (np.ma.masked_array(IMAGE, True), None),
    "not valid": (IMAGE, np.zeros((6, 5), bool)),
    "one pixel": (IMAGE[0, 0] * np.nan, None),
    "no rows": (IMAGE[:0], None),
}


@pytest.fixture(scope="module")
def calls():
    cover = fx.cover(IMAGE, E, ["a", "b", "c"])
    return [
        lambda tile, **keywords: fx.fcls(tile, E, **keywords),
        fx.fasun(IMAGE, E, 3, normalize="brightness").apply,
        lambda tile, **keywords: cover.apply(tile, **keywords).fractions,
    ]


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("name", TILES)
def test_every_kind_of_empty_tile(calls, name, lazy):
    tile, valid = TILES[name]
    tile = pytest.importorskip("dask.array").from_array(tile) if lazy else tile
    for call in calls:
        found = np.asarray(call(tile, valid=valid))
        assert found.shape == (*tile.shape[:-1], 3)
        assert np.isnan(found).all()


@pytest.mark.slow_on_jax
def test_on_every_backend(place):
    assert np.isnan(place.numpy(fx.fcls(place.asarray(IMAGE * np.nan), E))).all()


def test_an_empty_tile_adds_nothing_to_a_gradient(torch):
    endmembers = torch.tensor(E, requires_grad=True)
    fx.fcls(torch.tensor(IMAGE * np.nan), endmembers).nansum().backward()
    assert not endmembers.grad.any()


def test_a_band_that_is_empty_alone_is_named(calls):
    tile = IMAGE.copy()
    tile[..., 4] = np.nan
    for call in calls:
        with pytest.warns(fx.DataWarning, match="bands 4 are NaN"):
            assert np.isnan(call(tile)).all()


def test_a_fit_still_needs_pixels():
    with pytest.raises(ValueError, match="no usable pixel"):
        fx.fasun(IMAGE * np.nan, E, 3)

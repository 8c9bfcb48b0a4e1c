import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import funmix_core as fx

xr = pytest.importorskip("xarray")

LIBRARY = fx.datasets.make_library(30, 40)
CUBE = fx.datasets.make_fields(LIBRARY.spectra, size=16, atoms=[1, 14, 27]).image[:12]
EXPECTED = fx.fasun(CUBE, LIBRARY.spectra, 3)
COORDS = {"y": np.arange(12) * -30.0, "x": np.arange(16) * 30.0, "band": LIBRARY.wavelengths}
IMAGE = xr.DataArray(CUBE, COORDS, ("y", "x", "band"), attrs={"units": "reflectance"})
SPECTRA = xr.DataArray(
    LIBRARY.spectra, {"name": list(LIBRARY.names), "band": COORDS["band"]}, ("name", "band")
)


@pytest.mark.parametrize("lazy", [False, True])
def test_results_keep_coordinates_and_crs(lazy):
    pytest.importorskip("rioxarray")
    image = IMAGE.transpose("band", "y", "x").rio.write_crs(32633)
    image = image.chunk({"band": 9, "y": 5}) if lazy else image
    result = fx.fasun(image, SPECTRA.T, 3)
    labels = np.array(["a", "b"])[np.arange(30) % 2]
    maps = {
        "endmember": (result.abundances, EXPECTED.abundances),
        "atom": (result.library_abundances(), EXPECTED.library_abundances()),
        "class": (result.class_abundances(labels), EXPECTED.class_abundances(labels)),
        None: (result.rmse, EXPECTED.rmse),
    }
    for dim, (found, expected) in maps.items():
        assert found.dims == ("y", "x", dim)[: found.ndim]
        assert (found.chunks is not None) == lazy
        assert found.rio.crs.to_epsg() == 32633
        assert_array_equal(found.x, IMAGE.x)
        assert "units" not in found.attrs
        assert_allclose(found, expected, atol=1e-6)
    assert list(maps["class"][0]["class"]) == ["a", "b"]
    assert_array_equal(result.endmembers.band, LIBRARY.wavelengths)
    assert set(result.weights.idxmax("atom").values) == {LIBRARY.names[i] for i in (1, 14, 27)}
    assert sorted(fx.identify(image, SPECTRA, result).atoms) == [1, 14, 27]
    assert_allclose(result.apply(image), EXPECTED.abundances, atol=1e-6)


def test_band_dimension_by_name_or_position():
    image, E = IMAGE.rename(band="nm"), EXPECTED.endmembers
    with pytest.raises(ValueError, match="band_axis="):
        fx.fcls(image, E)
    assert_allclose(fx.fcls(image, E, band_axis="nm"), EXPECTED.abundances, atol=1e-12)
    first = fx.fcls(image.transpose("nm", ...), E.T, band_axis=0)
    assert first.dims == ("endmember", "y", "x")


def test_labelled_masks_and_endmembers():
    valid = (IMAGE.x > 100) & (IMAGE.y < -50)
    found = fx.fcls(IMAGE, SPECTRA[[1, 14]], valid=valid)
    assert found.notnull().all("endmember").equals(valid.T)
    assert list(found.endmember.values) == [LIBRARY.names[1], LIBRARY.names[14]]
    assert fx.fcls(IMAGE, SPECTRA[[1, 14], ::-1], valid=valid).equals(found)
    with pytest.raises(ValueError, match="wavelengths of endmembers do not match"):
        fx.fcls(IMAGE, SPECTRA[:2].assign_coords(band=SPECTRA.band * 1.01))

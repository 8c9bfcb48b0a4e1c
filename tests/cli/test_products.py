"""The maps of products lie where their scenes do."""

from pathlib import Path

import numpy as np
import pytest
import rasterio
from rasterio.control import GroundControlPoint
from rasterio.rpc import RPC

from funmix_core.cli import _unmix, main
from tests.io import test_products as products
from tests.io.writers import CENTRES, SPECTRA, TRANSFORM, write_raw, write_rows, write_tagged

FORMATS = Path(__file__).resolve().parents[3] / "shared" / "data" / "formats"
pytest.importorskip("matplotlib")
pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


@pytest.fixture
def unmix(tmp_path, monkeypatch):
    monkeypatch.setattr(_unmix._picture, "write", lambda path, _: path.touch())
    rows = ((name, *spectrum) for name, spectrum in zip("abc", SPECTRA, strict=True))
    own = write_rows(tmp_path / "library.csv", ["name", *CENTRES], *rows)

    def unmix(image, library=own, r=3):
        assert main(["unmix", str(image), str(library), "-r", str(r), "-o", f"{tmp_path}/out"]) == 0
        return rasterio.open(tmp_path / "out" / "abundances.tif")

    return unmix


@pytest.mark.parametrize("lazy", [False, True])
def test_emit_is_mapped_through_its_lookup_table(tmp_path, unmix, monkeypatch, lazy):
    if lazy:
        monkeypatch.setattr("funmix_core.io._arrays._lazy.LAZY_BYTES", 0)
    with unmix(products.emit(tmp_path)) as maps:
        assert (maps.crs, maps.transform) == (products.UTM, TRANSFORM)
        found = np.moveaxis(maps.read(), 0, -1)[..., np.argsort(maps.descriptions)]
    expected = np.where(products.CLOUD[..., None], np.nan, products.SCENE)
    np.testing.assert_allclose(found @ SPECTRA, expected, atol=1e-3)


def test_control_points_and_rpcs_carry_over(tmp_path, unmix):
    points = [(0, 0, 10.0, 50.0), (0, 10, 10.2, 50.1), (12, 0, 10.1, 49.8)]
    one, line = [1.0] + [0.0] * 19, [0.0, 1.0] + [0.0] * 18
    rpcs = RPC(0, 1, 50, 0.1, one, line, 6, 6, 10, 0.1, one, line, 5, 5)
    gcps = [GroundControlPoint(*point) for point in points], rasterio.CRS.from_epsg(4326)
    with unmix(write_tagged(tmp_path / "a.tif", products.FLOATS, gcps=gcps, rpcs=rpcs)) as maps:
        assert [(p.row, p.col, p.x, p.y) for p in maps.gcps[0]] == points
        assert maps.gcps[1] == "EPSG:4326"
        assert (maps.rpcs.lat_off, maps.rpcs.line_num_coeff) == (50, line)


def test_geo_points_of_an_envi_header_carry_over(tmp_path, unmix):
    extra = "geo points = {\n1, 1, 50, 10,\n11, 1, 50.1, 10.2,\n1, 13, 49.8, 10.1}"
    with unmix(write_raw(tmp_path, products.FLOATS, extra)) as maps:
        assert [(p.row, p.col, p.x, p.y) for p in maps.gcps[0]][1] == (0, 10, 10.2, 50.1)


@pytest.mark.skipif(
    not FORMATS.is_dir(), reason="the public sample files are not in ../shared/data"
)
@pytest.mark.parametrize(
    ("image", "epsg", "transform"),
    [
        ("neon/ex.h5", 32611, (1, 0, 257000, 0, -1, 4112000)),
        ("sentinel2/*.SAFE", 32629, (60, 0, 499980, 0, -60, 5900040)),
        ("landsat", 32618, (444.78515625, 0, 378285, 0, -453.57421875, 275715)),
    ],
)
@pytest.mark.slow
def test_real_products(tmp_path, unmix, image, epsg, transform):
    with unmix(next(FORMATS.glob(image)), FORMATS / "berlin/library_berlin.sli", 4) as maps:
        assert (maps.crs.to_epsg(), maps.transform[:6]) == (epsg, transform)
    with rasterio.open(tmp_path / "out" / "rmse.tif") as rmse:
        assert np.nanmedian(rmse.read()) < 0.03

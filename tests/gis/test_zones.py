import csv

import dask.array as da
import numpy as np
import pytest
import rasterio
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.features import geometry_mask

from funmix_core import DataWarning, gis
from funmix_core.io import Image
from tests.gis.layers import GRID, KINDS, UTM, on_map, write_layer

RNG = np.random.default_rng(0)
MAPS = RNG.dirichlet([1, 1, 1], (40, 50)).astype("float32")
MAPS[RNG.random((40, 50)) < 0.1] = np.nan
IMAGE = Image(MAPS, crs=UTM, transform=GRID)


def layer(*geometries, **attributes):
    return gis.Features(on_map(geometries), attributes, UTM)


def stars(count):
    """Polygons that overlap, cross the image's edge, and have holes and second parts."""
    rng = np.random.default_rng(1)
    for centre in rng.uniform(0, (50, 40), (count, 2)):
        angles = np.linspace(0, 2 * np.pi, 9, endpoint=False)
        ring = rng.uniform(4, 12, (9, 1)) * np.transpose([np.cos(angles), np.sin(angles)])
        star = shapely.Polygon(centre + ring).difference(shapely.Point(centre).buffer(1.7))
        yield star.union(shapely.Point(rng.uniform(0, 40, 2)).buffer(2))


@pytest.mark.parametrize("kind", KINDS)
def test_means_are_those_of_gdals_pixels(tmp_path, kind):
    shapes = list(stars(30))
    path = write_layer(tmp_path / f"z.{kind}", shapes, "EPSG:3035", id=range(30))
    found = gis.zonal_means(path, IMAGE, MAPS)
    for k, shape in enumerate(shapes):
        values = MAPS[geometry_mask(on_map([shape]), (40, 50), GRID, invert=True)]
        assert_allclose(found.mean[k], np.nanmean(values, axis=0), atol=1e-6)
        assert_allclose(found.area[k], 900 * np.nansum(values, axis=0), rtol=1e-5)
        assert found.pixels_left_out[k] == np.isnan(values[:, 0]).sum()
        assert found.pixels_used[k] + found.pixels_left_out[k] == len(values)
        outside = shape.difference(shapely.box(0, 0, 50, 40)).area / shape.area
        assert found.share_outside[k] == pytest.approx(outside, abs=1e-3)


def test_blocks_and_strips_give_the_same(monkeypatch):
    zones = layer(*stars(30))
    whole = gis.zonal_means(zones, IMAGE, MAPS)
    monkeypatch.setattr("funmix_core.gis._zones._STRIP_VALUES", 100)
    parts = gis.zonal_means(zones, IMAGE, da.from_array(MAPS, (17, 13, 2)))
    assert_allclose(parts.mean, whole.mean)
    assert_array_equal(parts.pixels_used, whole.pixels_used)
    with pytest.raises(ValueError, match="rows, cols, classes"):
        gis.zonal_means(zones, IMAGE, MAPS[:20])


def test_neighbours_share_no_pixel():
    halves = [(0, 0), (40, 40), (0, 40)], [(0, 0), (40, 0), (40, 40)]
    boxes = shapely.box(0, 0, 9.5, 7.5), shapely.box(9.5, 0, 20, 7.5), shapely.box(0, 7.5, 20, 10)
    found = gis.zonal_means(
        layer(*map(shapely.Polygon, halves), *boxes), IMAGE, np.ones((40, 50, 1))
    )
    assert (found.pixels_used[:2].sum(), found.pixels_used[2:].sum()) == (1600, 200)


def test_small_broken_and_far_zones():
    maps = np.arange(2000.0).reshape(40, 50, 1)
    zones = layer(
        shapely.box(2.4, 0.4, 3.2, 0.6),  # three quarters in pixel 2, the rest in 3
        shapely.box(0, 1.1, 10, 1.3),  # two pixels large, and misses every centre
        shapely.Point(7.9, 2.1),
        shapely.LineString([(0.5, 3.5), (4.5, 3.5)]),
        shapely.MultiPolygon([shapely.box(0, 0, 2, 1), shapely.box(1, 0, 3, 1)]),
        shapely.box(50, 0, 60, 5),
        shapely.Point(50, 3),
        None,
        name=list("abcdefgh"),
    )
    with pytest.warns(DataWarning) as warned:
        found = gis.zonal_means(zones, IMAGE, maps)
    assert [str(w.message).rpartition(": ")[2] for w in warned] == ["1 of 8 (h)", "2 of 8 (f, g)"]
    assert_allclose(found.mean[:, 0], [2.25, 54.5, 107, 152, 1, *[np.nan] * 3])
    assert_allclose(found.table(["x"])["area_used_m2"], 900 * np.array([0.16, 2, 1, 5, 3, 0, 0, 0]))
    assert_array_equal(found.share_outside, [0] * 5 + [1] * 3)


@pytest.mark.parametrize("code", [4326, 3857, 2263])
def test_areas_are_on_the_ground_in_any_crs(code):
    import pyproj

    x, y = pyproj.Transformer.from_crs(4326, code, always_xy=True).transform(-74, 40.7)
    side = 0.001 if code == 4326 else 100
    image = Image(MAPS, crs=f"EPSG:{code}", transform=rasterio.Affine(side, 0, x, 0, -side, y))
    zone = shapely.box(x, y - 40 * side, x + 50 * side, y)
    found = gis.zonal_means(
        gis.Features(np.array([zone]), {}, image.crs), image, np.ones((40, 50, 1))
    )
    outline = pyproj.Transformer.from_crs(code, 4326, always_xy=True).transform(*zone.exterior.xy)
    area = abs(pyproj.Geod(ellps="WGS84").polygon_area_perimeter(*outline)[0])
    assert found.area[0, 0] == pytest.approx(area, rel=1e-3)


def test_zones_of_the_whole_world():
    world = np.array([shapely.box(-180, -90, 180, 90), shapely.box(100, 0, 110, 5)])
    with pytest.warns(DataWarning, match="outside the image"):
        found = gis.zonal_means(gis.Features(world, {}, "EPSG:4326"), IMAGE, MAPS)
    assert_allclose(found.mean[0], np.nanmean(MAPS, axis=(0, 1)), atol=1e-5)
    assert found.share_outside[0] > 0.999


def test_a_parallel_bends_on_the_map():
    image = Image(MAPS, crs=UTM, transform=rasterio.Affine(5000, 0, 375_000, 0, -5000, 6_700_000))
    north = gis.Features(np.array([shapely.box(0, 59.5, 30, 70)]), {}, "EPSG:4326")
    y, x = np.mgrid[6_697_500:6_500_000:-5000, 377_500:625_000:5000]
    latitudes = np.array(rasterio.warp.transform(UTM, "EPSG:4326", x.ravel(), y.ravel())[1])
    assert_array_equal(gis.read_mask(north, image).ravel(), latitudes > 59.5)


def test_a_missing_crs(tmp_path):
    box = [shapely.box(2, 3, 6, 5)]
    expected = [np.nanmean(MAPS[3:5, 2:6], axis=(0, 1))]
    cases = (
        (write_layer(tmp_path / "a.shp", box, None, id=[1]), IMAGE, "the image's"),
        (gis.Features(on_map(box, "EPSG:4326"), {}), IMAGE, "longitude and latitude"),
        (gis.Features(np.array(box), {}), Image(MAPS), "columns and rows"),
    )
    for zones, image, guess in cases:
        with pytest.warns(DataWarning, match=f"has no CRS.*{guess}"):
            found = gis.zonal_means(zones, image, MAPS)
        assert_allclose(found.mean, expected, atol=1e-6)
    assert np.isnan(found.area).all()
    for zones, image, cause in (
        (gis.Features(on_map(box, "EPSG:3035"), {}), IMAGE, "has no CRS"),
        (gis.Features(on_map(box), {}, "EPSG:32634"), IMAGE, "outside the image.*32634.*32633"),
        (layer(*box), Image(MAPS), "no map projection"),
        (layer(*box), Image(MAPS[0]), "list of pixels"),
    ):
        with pytest.raises(ValueError, match=cause):
            gis.zonal_means(zones, image, MAPS)


def test_text_stays_text(tmp_path):
    texts = ["Forêt, dense", "=1+1", "-3.5", 'a;@b "c"', "007", None]
    zones = layer(*[shapely.box(0, 0, 4, 4)] * 6, note=texts, date=[-1] * 6)
    found, path = gis.zonal_means(zones, IMAGE, MAPS), tmp_path / "zones.csv"
    for date in ("May", "June"):
        gis.write_csv(path, found.table(["=a", "b", "c"], date=date), append=True)
    assert path.read_bytes().count(b"\xef\xbb\xbf") == 1
    rows = list(csv.DictReader(path.read_text("utf-8-sig").splitlines()))
    safe = ["Forêt, dense", "'=1+1", "-3.5", 'a;\'@b "c"', "007", ""]
    assert [row["note"] for row in rows] == 2 * safe
    assert (rows[6]["date"], rows[6]["zone_date"], rows[6]["feature"]) == ("June", "-1", "1")
    assert float(rows[0]["'=a_fraction"]) == pytest.approx(np.nanmean(MAPS[:4, :4, 0]), abs=1e-6)
    gis.write_csv(path, {"a": np.array([0.1, np.nan], "float32"), "b": [np.nan, -2.0]})
    assert path.read_bytes() == b"a,b\r\n0.1,\r\n,-2.0\r\n"


def test_a_turned_grid_in_feet():
    grid = rasterio.Affine(80, 60, 1e6, 60, -80, 2e5)  # 100 feet a side
    image = Image(MAPS, crs="EPSG:2263", transform=grid)
    small, large = shapely.box(3.5, 2.5, 4 + 1e-7, 3), shapely.box(10, 5, 20, 8)
    turned = [shapely.affinity.affine_transform(x, grid.to_shapely()) for x in (small, large)]
    rows = np.indices((40, 50, 1))[0]
    found = gis.zonal_means(gis.Features(np.array(turned), {}, image.crs), image, rows)
    assert (found.pixels_used.tolist(), found.mean[:, 0].round(6).tolist()) == ([1, 30], [2, 6])
    assert found.area[1, 0] == pytest.approx(6 * 30 * (100 * 1200 / 3937) ** 2, rel=1e-6)


def test_pixels_in_degrees_shrink_towards_the_pole():
    image = Image(MAPS, crs="EPSG:4326", transform=rasterio.Affine(1, 0, 0, 0, -2, 80))
    zones = gis.Features(shapely.points([(5, 61), (5, 1)]), {}, image.crs)
    north, south = gis.zonal_means(zones, image, np.ones((40, 50, 1))).area[:, 0]
    assert north / south == pytest.approx(np.cos(np.radians(61)), rel=0.02)


@pytest.mark.parametrize(("code", "left", "east"), [(32660, 7e5, -179.5), (32610, 4e5, 237.5)])
def test_longitudes_at_and_past_180(code, left, east):
    image = Image(MAPS, crs=f"EPSG:{code}", transform=rasterio.Affine(5000, 0, left, 0, -5000, 2e5))
    zones = gis.Features(shapely.points([(east, 1)]), {}, "EPSG:4326")
    assert gis.zonal_means(zones, image, np.ones((40, 50, 1))).pixels_used == 1

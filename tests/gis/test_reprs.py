"""Records show their shapes and labels, and not their arrays."""

from dataclasses import replace

import numpy as np
import rasterio
import shapely

from funmix_core import gis, io, plot
from tests.gis.layers import GRID, UTM, write_layer

CENTRES = np.array([490.0, 560.0, 665.0])
DATA = np.random.default_rng(0).uniform(0.1, 0.5, (4, 6, 3)).astype("float32")
IMAGE = io.Image(DATA, CENTRES, crs=rasterio.CRS.from_user_input(UTM), transform=GRID)
LIBRARY = io.Library(DATA[0, :2], ("a", "b"), CENTRES, ("water", "soil"))


def test_an_image():
    assert repr(IMAGE) == f"Image(data=(4, 6, 3) float32, 490 to 665 nm, {UTM})"
    assert repr(io.Image(DATA)) == "Image(data=(4, 6, 3) float32, no wavelengths)"
    local = rasterio.CRS.from_proj4("+proj=tmerc +lon_0=11.3 +x_0=123 +ellps=GRS80")
    assert len(repr(replace(IMAGE, crs=local))) < 100 < len(str(local))
    assert "560 to 665 nm" in repr(replace(IMAGE, wavelengths=np.array([np.nan, 560, 665])))


def test_a_library_and_its_match():
    labels = "490 to 665 nm, classes=['soil', 'water']"
    assert repr(LIBRARY) == f"Library(spectra=(2, 3), {labels})"
    assert repr(io.match(IMAGE, LIBRARY)) == f"Matched(image=(4, 6, 3), library=(2, 3), {labels})"
    assert repr(replace(LIBRARY, classes=None)).endswith("nm, no classes)")
    assert repr(replace(LIBRARY, classes=tuple("abcdefg"))).endswith("nm, 7 classes)")


def test_plots_and_zones(tmp_path, monkeypatch):
    assert repr(gis.Plots(DATA[0], DATA[0, :, :2])) == "Plots(pixels=(6, 3), fractions=(6, 2))"
    monkeypatch.chdir(tmp_path)
    write_layer(tmp_path / "a.gpkg", [shapely.box(0, 0, 2, 2), shapely.box(2, 0, 5, 2)], id=[1, 2])
    zones = gis.zonal_means("a.gpkg", IMAGE)
    assert repr(zones) == "ZonalMeans(2 zones of 'a.gpkg', no maps yet, 0 pixels used)"
    zones.add(DATA)
    assert repr(zones) == "ZonalMeans(2 zones of 'a.gpkg', mean=(2, 3), 10 pixels used)"


def test_what_a_figure_is_given():
    assert repr(plot.Backdrop(DATA)) == "Backdrop(colours=(4, 6, 3), width=None, caption='Scene')"
    preview = plot.Preview((4, 6))
    preview.add((0, 0), {"fractions": DATA})
    assert repr(preview) == "Preview(shape=(4, 6), step=1, maps=['fractions'])"

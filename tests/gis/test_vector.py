import http.server
import json
import sqlite3
import threading
import zipfile

import numpy as np
import pytest
import rasterio
import shapely

from funmix_core.io._formats._vector import DEGREES, has_features, read_features
from tests.gis.layers import GRID, KINDS, UTM, on_map, write_layer

BOXES = [shapely.box(1, 1, 4, 3), shapely.box(5, 2, 9, 8).difference(shapely.box(6, 3, 7, 4))]
TEXT = ["Forêt, dense", "=1+1"]
POINT = "<Point><coordinates>15,36</coordinates></Point>"


@pytest.mark.parametrize("kind", KINDS)
def test_every_format_gives_shapes_attributes_and_crs(tmp_path, kind):
    path = write_layer(tmp_path / f"é #1.{kind}", BOXES, "EPSG:3035", cover=TEXT, code=[7, 8])
    assert has_features(path)
    found = read_features(path)
    assert found.attributes["cover"] == TEXT
    assert list(map(str, found.attributes["code"])) == ["7", "8"]
    assert found.crs == rasterio.CRS.from_epsg(4326 if kind == "kml" else 3035)
    expected = on_map(BOXES, found.crs)
    assert (shapely.hausdorff_distance(found.geometries, expected) < 1e-6).all()


def test_whole_numbers_with_gaps_stay_whole(tmp_path):
    path = write_layer(tmp_path / "a.gpkg", BOXES, code=[7, 8])
    database = sqlite3.connect(path)
    for (name,) in database.execute(
        "select name from sqlite_master where type='trigger'"
    ).fetchall():
        database.execute(f"drop trigger {name}")
    database.execute("update a set code = null where code = 8")
    database.commit()
    database.close()
    assert repr(read_features(path).attributes["code"]) == "[7, None]"


def test_layers_of_a_geopackage(tmp_path):
    path = write_layer(tmp_path / "a.gpkg", BOXES, layer="fields")
    write_layer(path, BOXES[:1], layer="plots")
    with pytest.raises(ValueError, match=r"layers fields, plots; give one as .*a.gpkg:fields"):
        read_features(path)
    assert len(read_features(f"{path}:plots").geometries) == 1
    with rasterio.open(tmp_path / "r.gpkg", "w", "GPKG", 4, 4, 1, UTM, GRID, "uint8") as file:
        file.write(np.ones((1, 4, 4), "uint8"))
    assert not has_features(tmp_path / "r.gpkg")


def test_folders_of_google_earth(tmp_path):
    folders = "".join(
        f"<Folder><name>{name}</name><Placemark><name>p</name>{POINT}</Placemark></Folder>"
        for name in ("forêt", "water")
    )
    with zipfile.ZipFile(tmp_path / "a.kmz", "w") as archive:
        archive.writestr("doc.kml", f"<kml><Document>{folders}</Document></kml>")
    found = read_features(tmp_path / "a.kmz")
    assert found.attributes == {"Name": ["p", "p"], "folder": ["forêt", "water"]}


@pytest.mark.parametrize(
    ("text", "crs"),
    [
        ("id;Latitude;Longitude\n007;36,5;15,25\n8;;\n", DEGREES),
        ("id,POINT_X,POINT_Y\n007,15.25,36.5\n8\n", None),
        ("id,x,y,EPSG\n007,15.25,36.5,32633\n8,,,\n", UTM),
    ],
)
def test_coordinates_in_a_csv(tmp_path, text, crs):
    (path := tmp_path / "a.csv").write_text(text)
    found = read_features(path)
    assert found.geometries.tolist() == [shapely.Point(15.25, 36.5), None]
    assert (found.attributes, found.crs) == ({"id": ["007", "8"]}, crs)


@pytest.mark.parametrize(
    ("name", "crs"),
    [
        ("urn:ogc:def:crs:EPSG::32633", UTM),
        ("urn:ogc:def:crs:EPSG:6.6:32633", UTM),
        ("EPSG:32633", UTM),
        (None, None),
    ],
)
def test_geojson_in_metres(tmp_path, name, crs):
    content = {"type": "Point", "coordinates": [5e5, 4e6]}
    content |= {"crs": {"type": "name", "properties": {"name": name}}} if name else {}
    (path := tmp_path / "a.json").write_text(json.dumps(content))
    assert read_features(path).crs == crs


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.geojson", '{"type": "FeatureCollection", "features": []}', "layer is empty"),
        ("a.kml", "<kml><Document/></kml>", "layer is empty"),
        ("a.csv", "lon,lat\n", "layer is empty"),
        ("a.csv", "a,b\n1,2\n", "no coordinates"),
        ("a.csv", "lon,lat\n15°E,36\n", "15°E"),
        ("a.csv", "x,y,epsg\n1,2,32633\n1,2,32634\n", "one CRS"),
        ("a.geojson", "[1]", "GeoJSON"),
        ("a.shp", "\0\0\x27\n", ".shx"),
        ("a.dxf", "0", "save it as"),
    ],
)
def test_refusals(tmp_path, name, text, cause):
    (tmp_path / name).write_bytes(text.encode())
    with pytest.raises(ValueError, match=cause):
        read_features(tmp_path / name)


def test_contents_fetch_nothing(tmp_path):
    asked = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_error(404)

        do_HEAD = do_GET

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/a"
        source = f"<SrcDataSource>/vsicurl/{url}</SrcDataSource>"
        vrt = f'<OGRVRTDataSource><OGRVRTLayer name="a">{source}</OGRVRTLayer></OGRVRTDataSource>'
        refused = {f"vrt.{kind}": vrt for kind in KINDS}
        for kind, key in (("link", "href"), ("name", "name")):
            crs = {"type": kind, "properties": {key: url}}
            refused[f"{kind}.json"] = json.dumps(
                {"type": "Point", "coordinates": [1, 2], "crs": crs}
            )
        refused["a.csv"] = f"x,y,crs\n1,2,{url}\n"
        for name, text in refused.items():
            (tmp_path / name).write_text(text)
            with pytest.raises(ValueError, match=name):
                read_features(tmp_path / name)
        (tmp_path / "a.kml").write_text(
            f"<kml><Document><NetworkLink><Link><href>{url}</href></Link></NetworkLink><Placemark>"
            f'<styleUrl>{url}#s</styleUrl><ExtendedData><SchemaData schemaUrl="{url}#s"/>'
            f"</ExtendedData>{POINT}</Placemark></Document></kml>"
        )
        assert len(read_features(tmp_path / "a.kml").geometries) == 1
        with pytest.raises(FileNotFoundError):
            read_features(f"/vsicurl/{url}.gpkg")
        server.shutdown()
    assert asked == []


@pytest.mark.parametrize("stored", ["Forêt".encode(), "Forêt ".encode("latin-1")])
def test_a_shapefile_that_declares_no_encoding(tmp_path, stored):
    path = write_layer(tmp_path / "a.shp", BOXES[:1], cover=["Forêt"])
    path.with_suffix(".cpg").unlink()
    table = path.with_suffix(".dbf")
    table.write_bytes(table.read_bytes().replace("Forêt".encode(), stored))
    assert read_features(path).attributes == {"cover": ["Forêt"]}

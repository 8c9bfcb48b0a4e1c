"""Write the input files of the tutorial on the command into the current folder.

The farm is generated, and its spectra and its place on the map are invented. The files have the
forms that a real project would have.
"""

import numpy as np
import pyogrio.raw
import rasterio
import rasterio.warp
import shapely
from scipy.ndimage import gaussian_filter

from funmix_core import gis

SHAPE = 100, 150
CRS = "EPSG:32633"
GRID = rasterio.Affine(10, 0, 400_000, 0, -10, 5_800_000)
BANDS = "B2", "B3", "B4", "B5", "B6", "B7", "B8", "B8A", "B11", "B12"
SPECTRA = {
    "green vegetation": [0.03, 0.07, 0.03, 0.11, 0.33, 0.43, 0.45, 0.46, 0.21, 0.09],
    "dry vegetation": [0.10, 0.15, 0.22, 0.26, 0.29, 0.32, 0.34, 0.35, 0.42, 0.25],
    "soil": [0.07, 0.10, 0.14, 0.16, 0.17, 0.19, 0.20, 0.21, 0.33, 0.31],
    "water": [0.04, 0.05, 0.03, 0.025, 0.015, 0.012, 0.01, 0.01, 0.004, 0.003],
}
DATES = "2024-05-10", "2024-07-19"

# Shapes are given as (column, row) on the grid. Each field has its fractions of green vegetation,
# dry vegetation and soil on the two dates.
FIELDS = {
    "wheat": (shapely.box(4, 4, 52, 47), (0.85, 0, 0.15), (0.05, 0.85, 0.1)),
    "maize": (shapely.box(56, 4, 108, 47), (0.15, 0.1, 0.75), (0.85, 0, 0.15)),
    "meadow": (shapely.box(112, 4, 146, 60), (1, 0, 0), (0.6, 0.4, 0)),
    "ploughed": (shapely.box(4, 52, 40, 96), (0, 0, 1), (0.3, 0, 0.7)),
    "mulched": (shapely.box(44, 52, 72, 96), (0, 1, 0), (0.4, 0.5, 0.1)),
    "beet": (shapely.box(76, 52, 108, 96), (0.35, 0, 0.65), (0.9, 0, 0.1)),
}
VERGES = 0.6, 0.3, 0.1
POND = shapely.Point(129, 80).buffer(12)
CLOUD = shapely.Point(88, 30).buffer(13)
SHADOW = shapely.Point(76, 18).buffer(12)
TRAINING = {
    "green vegetation": shapely.box(118, 12, 140, 50),
    "dry vegetation": shapely.box(49, 58, 67, 90),
    "soil": shapely.box(10, 58, 34, 90),
    "water": shapely.box(123, 74, 135, 86),
}
# The classes of Sentinel-2's scene classification layer (SCL).
SCL_SHADOW, SCL_VEGETATION, SCL_CLOUD = 3, 4, 9

rng = np.random.default_rng(0)


def inside(shape: shapely.Geometry) -> np.ndarray:
    """Return the pixels whose centres lie in a shape."""
    rows, columns = np.indices(SHAPE) + 0.5
    return shapely.contains_xy(shape, columns, rows)


def patches(layers: int) -> np.ndarray:
    """Return smooth random maps (rows, columns, layers) with a standard deviation of 1."""
    values = gaussian_filter(rng.standard_normal((*SHAPE, layers)), (3, 3, 0))
    return values / values.std()


def true_fractions(date: int) -> np.ndarray:
    """Return the fractions (rows, columns, classes), which vary within each field."""
    fractions = np.zeros((*SHAPE, len(SPECTRA)))
    fractions[..., :3] = VERGES
    for shape, *on_dates in FIELDS.values():
        fractions[inside(shape), :3] = on_dates[date]
    fractions[inside(POND)] = 0, 0, 0, 1
    fractions = gaussian_filter(fractions * np.exp(0.3 * patches(len(SPECTRA))), (0.6, 0.6, 0))
    return fractions / fractions.sum(axis=-1, keepdims=True)


def reflectance(fractions: np.ndarray) -> np.ndarray:
    """Mix the spectra, with some variation in their shape and in the light, and add noise."""
    mixed = fractions @ np.array(list(SPECTRA.values()))
    varied = mixed * (1 + 0.01 * patches(len(BANDS))) * (1 + 0.05 * patches(1))
    return varied + rng.normal(0, 0.001, mixed.shape)


def write_raster(path: str, values: np.ndarray, names: tuple[str, ...], scale: float = 1) -> None:
    """Write a GeoTIFF of values (rows, columns, bands)."""
    with rasterio.open(path, "w", "GTiff", *SHAPE[::-1], len(names), CRS, GRID, "int16") as file:
        file.write(np.moveaxis(values / scale, -1, 0).round().astype("int16"))
        file.descriptions = names
        file.scales = [scale] * len(names)


def write_polygons(path: str, attribute: str, shapes: dict[str, shapely.Geometry]) -> None:
    """Write a GeoPackage in which each polygon has one attribute."""
    on_map = shapely.transform(list(shapes.values()), lambda xy: np.column_stack(GRID @ xy.T))
    values = [np.array(list(shapes), object)]
    options = {"geometry_type": "Polygon", "crs": CRS}
    pyogrio.raw.write(path, shapely.to_wkb(on_map), values, [attribute], **options)


def write_plots(path: str, fractions: np.ndarray) -> None:
    """Write a table of 30 field plots, whose cover is known to the nearest per cent."""
    rows, columns = rng.integers(0, SHAPE, (30, 2)).T
    lon, lat = rasterio.warp.transform(CRS, "EPSG:4326", *(GRID @ (columns + 0.5, rows + 0.5)))
    percentages = (100 * fractions[rows, columns]).round().astype(int)
    table = {"plot": np.arange(1, 31), "lon": np.round(lon, 6), "lat": np.round(lat, 6)}
    gis.write_csv(path, table | dict(zip(SPECTRA, percentages.T, strict=True)))


def main() -> None:
    """Write the images, their cloud masks, the polygons and the plots."""
    for k, date in enumerate(DATES):
        fractions = true_fractions(k)
        image = reflectance(fractions)
        scl = np.full((*SHAPE, 1), SCL_VEGETATION)
        if k == 0:
            write_plots("plots.csv", fractions)
        else:
            image[inside(SHADOW)] *= 0.3
            image[inside(CLOUD)] = np.linspace(0.7, 0.5, len(BANDS))
            scl[inside(SHADOW)] = SCL_SHADOW
            scl[inside(CLOUD)] = SCL_CLOUD
        write_raster(f"S2_{date}.tif", image, BANDS, scale=1e-4)
        write_raster(f"SCL_{date}.tif", scl, ("SCL",))
    write_polygons("training.gpkg", "class", TRAINING)
    write_polygons("fields.gpkg", "name", {name: field[0] for name, field in FIELDS.items()})


if __name__ == "__main__":
    main()

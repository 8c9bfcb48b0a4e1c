"""Products as delivered: mocks of their documented layouts, and the real samples."""

import pickle

import h5py
import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal

from funmix_core.io import match, read_image, read_library

from .writers import CENTRES, LIBRARY, SCENE, SPECTRA, TRANSFORM, write_hdf5, write_tiff

UTM = rasterio.CRS.from_epsg(32633)
FLOATS, COUNTS = SCENE.astype("float32"), (SCENE * 10_000).round().astype("int16")
CLOUD = np.zeros((12, 10), "uint8")
CLOUD[2:4, 1:6] = 1
FILL = {"_FillValue": np.float32(-9999)}
GOOD = np.arange(40) >= 3


def emit(folder):
    """The swath lies transposed and reversed, and has a line that the map leaves out."""
    lines, samples = np.mgrid[10:0:-1, 1:13].transpose(0, 2, 1).astype("int32")
    swath, masks = np.full((11, 12, 40), 0.9, "float32"), np.zeros((11, 12, 8), "float32")
    swath[lines - 1, samples - 1], masks[lines - 1, samples - 1, 0] = FLOATS, CLOUD
    masks[..., 2] = masks[..., 5] = 1
    write_hdf5(folder / "EMIT_L2A_MASK_001.nc", {"mask": masks})
    bands = {"wavelengths": CENTRES, "fwhm": np.full(40, 8.5), "good_wavelengths": GOOD * 1}
    datasets = {f"sensor_band_parameters/{name}": values for name, values in bands.items()}
    datasets |= {"reflectance": swath, "location/glt_x": samples, "location/glt_y": lines}
    root = {"geotransform": TRANSFORM.to_gdal(), "spatial_ref": UTM.to_wkt()}
    return write_hdf5(folder / "EMIT_L2A_RFL_001.nc", datasets, {"/": root, "reflectance": FILL})


def neon(folder):
    metadata = {
        "Spectral_Data/Wavelength": CENTRES,
        "Coordinate_System/EPSG Code": b"32633",
        "Coordinate_System/Map_Info": b"UTM, 1, 1, 500000, 4000000, 30, 30, 33, North, WGS-84, 0",
        "Ancillary_Imagery/Haze_Water_Cloud_Map": 5 + 10 * CLOUD,
    }
    datasets = {f"S/Reflectance/Metadata/{name}": value for name, value in metadata.items()}
    attributes = {
        "S/Reflectance/Reflectance_Data": {"Scale_Factor": [5000.0], "Data_Ignore_Value": [-9999]},
        "S/Reflectance": {"Band_Window_1_Nanometers": [390, 510]},
    }
    datasets["S/Reflectance/Reflectance_Data"] = (SCENE * 5000).round().astype("int16")
    return write_hdf5(folder / "a.h5", datasets, attributes, chunks=(5, 4, 7), compression="gzip")


def prisma(folder):
    root = {"Epsg_Code": 32633, "Product_ULcorner_easting": 500_015.0}
    root |= {"Product_ULcorner_northing": 3_999_985.0, "Product_LRcorner_easting": 500_285.0}
    root |= {"Product_LRcorner_northing": 3_999_655.0}
    datasets = {}
    for part, bands, low, high in (
        ("Vnir", np.s_[14::-1], 0, 0.8),
        ("Swir", np.s_[:14:-1], -0.1, 1),
    ):
        counts = ((SCENE[..., bands] - low) / (high - low) * 65535).round().astype("uint16")
        datasets[f"HDFEOS/SWATHS/PRS_L2D_HCO/Data Fields/{part.upper()}_Cube"] = counts.swapaxes(
            1, 2
        )
        root |= {f"List_Cw_{part}": (CENTRES * GOOD)[bands], f"List_Fwhm_{part}": 9 * GOOD[bands]}
        root |= {f"L2Scale{part}Min": low, f"L2Scale{part}Max": high}
    return write_hdf5(folder / "PRS_L2D_STD.he5", datasets, {"/": root})


def aviris(folder):
    datasets = {"reflectance/reflectance": FLOATS.transpose(2, 0, 1), "transverse_mercator": 0}
    datasets |= {"reflectance/wavelength": CENTRES, "easting": 500_015 + 30.0 * np.arange(10)}
    place = {"spatial_ref": UTM.to_wkt(), "GeoTransform": "500000 30 0 4000000 0 -30"}
    attributes = {"transverse_mercator": place, "reflectance/reflectance": FILL}
    return write_hdf5(folder / "AV3_RFL_ORT.nc", datasets, attributes)


def tanager(folder):
    fields = "HDFEOS/GRIDS/HYP/Data Fields/"
    corners = b"UpperLeftPointMtrs=(500000.0,4000000.0)\n\tLowerRightMtrs=(500300.0,3999640.0)"
    datasets = {fields + "surface_reflectance": FLOATS.transpose(2, 0, 1)}
    datasets |= {fields + "surface_reflectance_uncertainty": FLOATS.transpose(2, 0, 1) / 9}
    datasets |= {fields + "beta_cloud_mask": CLOUD, "HDFEOS INFORMATION/StructMetadata.0": corners}
    attributes = {
        fields + "surface_reflectance": {"wavelengths": CENTRES, "good_wavelengths": GOOD}
    }
    attributes["HDFEOS/GRIDS/HYP"] = {"epsg_code": 32633}
    return write_hdf5(folder / "a_ortho_sr_hdf5.h5", datasets, attributes)


def pace(folder):
    lat, lon = np.mgrid[40:41:12j, 10:11:10j]
    datasets = {"geophysical_data/rhos": ((SCENE - 0.05) / 2e-5).round().astype("int16")}
    datasets |= {"geophysical_data/l2_flags": 2 + 4 * CLOUD.astype("int32")}
    datasets |= {"navigation_data/latitude": lat, "navigation_data/longitude": lon}
    datasets |= {"sensor_band_parameters/wavelength_3d": CENTRES}
    attributes = {
        "geophysical_data/rhos": {"scale_factor": np.float32(2e-5), "add_offset": 0.05},
        "geophysical_data/l2_flags": {"flag_meanings": "ATMFAIL LAND CLDICE"},
    }
    return write_hdf5(folder / "PACE_OCI.nc", datasets, attributes)


def cropped_netcdf(folder):
    """As xarray leaves a scene that it has cut: new coordinates, and the old GeoTransform."""
    datasets = {"data": FLOATS.transpose(2, 0, 1), "band": CENTRES / 1000, "spatial_ref": 0}
    datasets |= {"x": 500_015 + 30.0 * np.arange(10), "y": 3_999_985 - 30.0 * np.arange(12)}
    place = {"crs_wkt": UTM.to_wkt(), "GeoTransform": "490000 30 0 4000900 0 -30"}
    return write_hdf5(folder / "a.nc", datasets, {"spatial_ref": place})


def dataset_a_band(folder):
    datasets = {f"rhos_{centre:.0f}": FLOATS[..., k] for k, centre in enumerate(CENTRES)}
    root = {"epsg": 32633, "geotransform": TRANSFORM.to_gdal()}
    return write_hdf5(folder / "a.nc", datasets | {"l2_flags": CLOUD}, {"/": root})


def dlr(folder, element, tags, masks):
    bands = "".join(
        f"<{element}><wavelengthCenterOfBand>{centre}</wavelengthCenterOfBand>"
        + "".join(f"<{t}>{v}</{t}>" for t, v in zip(tags, (8, 1e-4, -0.05), strict=True))
        + f"</{element}>"
        for centre in CENTRES
    )
    (folder / "X-L2A-1-METADATA.XML").write_text(
        f"<level_X><interiorOrientation><{element}/></interiorOrientation><specific>"
        f"<bandCharacterisation>{bands}</bandCharacterisation></specific></level_X>"
    )
    for name, mask in masks.items():
        write_tiff(folder / f"X-L2A-1-{name}.TIF", mask)
    return write_tiff(folder / "X-L2A-1-SPECTRAL_IMAGE.TIF", COUNTS + 500, nodata=-32768)


def enmap(folder):
    masks = {"QL_QUALITY_CLOUD": CLOUD[..., None], "QL_QUALITY_SNOW": 1 - CLOUD[..., None]}
    return dlr(folder, "bandID", ("FWHMOfBand", "GainOfBand", "OffsetOfBand"), masks)


def desis(folder):
    quality = np.zeros((12, 10, 10), "uint8")
    quality[..., 1], quality[..., 5], quality[..., 8] = 1, CLOUD, 3
    tags = ("wavelengthWidthOfBand", "gainOfBand", "offsetOfBand")
    return dlr(folder, "band", tags, {"QL_QUALITY-2": quality}).parent


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("write", "first", "cloudy"),
    [
        (emit, 3, True),
        (neon, 3, True),
        (prisma, 3, False),
        (aviris, 0, False),
        (tanager, 3, True),
        (pace, 0, True),
        (cropped_netcdf, 0, False),
        (dataset_a_band, 0, False),
        (enmap, 0, True),
        (desis, 0, True),
    ],
)
def test_mocks(tmp_path, request, write, first, cloudy, lazy):
    if lazy:
        request.getfixturevalue("everything_is_large")
    image = read_image(path := write(tmp_path))
    matched = pickle.loads(pickle.dumps(match(image, LIBRARY)))
    assert isinstance(matched.image, np.ndarray) != lazy
    expected = np.where(CLOUD[..., None] & cloudy, np.nan, SCENE[..., first:])
    assert_allclose(matched.image[1:, 2:], expected[1:, 2:], atol=2e-4)
    assert_allclose(matched.library, SPECTRA[:, first:], atol=1e-6)
    assert any("makes no-data of" in note["message"] for note in matched.decisions) == cloudy
    if write is pace:
        last = image.gcps[-1]
        assert (last.row, last.col, last.x, last.y, image.crs) == (11.5, 9.5, 11, 41, "EPSG:4326")
    else:
        assert (image.crs, image.transform) == (UTM, TRANSFORM)
    clear = match(read_image(path, keep_clouds=True), LIBRARY).image
    assert_allclose(clear[...], SCENE[..., first:], atol=2e-4)


def test_a_lookup_table_with_holes_or_out_of_range(tmp_path):
    with h5py.File(path := emit(tmp_path), "r+") as file:
        file["location/glt_x"][0] = file["location/glt_y"][0] = 0
    data = read_image(path, keep_clouds=True).data
    assert np.isnan(data[0]).all()
    assert_array_equal(data[1:], FLOATS[1:])
    with h5py.File(path, "r+") as file:
        file["location/glt_x"][0] = 99
    with pytest.raises(ValueError, match="points outside"):
        read_image(path)


def test_any_other_file_through_its_variable(tmp_path):
    datasets = {"a/one": FLOATS, "a/two": FLOATS.swapaxes(1, 2) / 2, "wl": CENTRES}
    path = write_hdf5(tmp_path / "a.h5", datasets)
    with pytest.raises(ValueError, match=r"/a/one .*/a/two .*--image-variable\)$"):
        read_image(path)
    for name in ("two", "a/two", "/a/two"):
        assert_array_equal(read_image(path, variable=name).data, FLOATS / 2)
    with pytest.raises(ValueError, match="not reflectance"):
        read_image(write_hdf5(path, {"radiance": FLOATS}))
    datasets = {"spectra": SPECTRA.T, "wavelength": CENTRES, "names": [b"a", b"b", b"c"]}
    library = read_library(write_hdf5(path, datasets))
    assert library.names == ("a", "b", "c")
    assert_array_equal(library.spectra, SPECTRA)


@pytest.mark.parametrize("dtype", [">f4", "<i2"])
def test_a_cube_behind_a_user_block(tmp_path, dtype):
    with h5py.File(tmp_path / "a.h5", "w", userblock_size=1024) as file:
        file["cube"] = COUNTS.astype(dtype)
    assert_array_equal(read_image(tmp_path / "a.h5").data, COUNTS)


def test_a_whole_sentinel_product(tmp_path):
    safe = tmp_path / "S2B.SAFE"
    grids = {
        "10m": (2, "B02 B03 B04 B08"),
        "20m": (1, "B02 B8A B11"),
        "60m": (1, "B01 B02 B03 B09"),
    }
    for size, (factor, names) in grids.items():
        (folder := safe / "GRANULE/L2A/IMG_DATA" / f"R{size}").mkdir(parents=True)
        for k, name in enumerate(names.split()):
            band = (COUNTS[..., [k]] + 1000).repeat(factor, 0).repeat(factor, 1).astype("uint16")
            band[0, 0] = 65535 if k == 1 else band[0, 0]
            write_tiff(folder / f"T_{name}_{size}.tif", band)
    write_tiff(safe / "GRANULE/L2A/IMG_DATA/R20m/T_SCL_20m.tif", 4 + 5 * CLOUD[..., None])
    offsets = "".join(f'<BOA_ADD_OFFSET band_id="{k}">-1000</BOA_ADD_OFFSET>' for k in range(13))
    factor = "<BOA_QUANTIFICATION_VALUE>10000</BOA_QUANTIFICATION_VALUE>"
    (safe / "MTD_MSIL2A.xml").write_text(f"<product>{factor}{offsets}</product>")
    assert read_image(safe).band_names == ("B2", "B8A", "B11")
    assert read_image(safe).wavelengths[2] == 1610.4  # of Sentinel-2B
    fine = match(read_image(safe / "MTD_MSIL2A.xml", variable="10m"), LIBRARY).image
    expected = np.where(CLOUD[..., None], np.nan, SCENE[..., :4]).repeat(2, 0).repeat(2, 1)
    expected[0, 0] = np.nan
    assert_allclose(fine, expected, atol=1e-4)


def test_real_neon_and_emit(data):
    image = read_image(path := data / "formats/neon/ex.h5")
    with h5py.File(path) as file:
        assert_array_equal(image.data, file["SJER/Reflectance/Reflectance_Data"])
        assert_allclose(
            image.wavelengths, file["SJER/Reflectance/Metadata/Spectral_Data/Wavelength"]
        )
    assert (image.nodata, set(image.scale)) == (-9999, {10_000})
    image = read_image(path := next(data.glob("formats/emit_netcdf/*.nc")))
    with h5py.File(path) as file:
        assert_array_equal(image.data, file["reflectance"])
    # The file's geotransform is that of the lookup table, which this sample has lost.
    assert (image.nodata, image.wavelengths, image.transform) == (-9999, None, None)


@pytest.mark.parametrize("given", ["", "*MTL.txt", "*MTL.xml"])
def test_real_landsat(data, given):
    folder = data / "formats/landsat"
    image = read_image(next(folder.glob(given)) if given else folder)
    with rasterio.open(next(folder.glob("*B5.TIF"))) as band:
        stored = band.read(1)
    with rasterio.open(next(folder.glob("*QA_PIXEL.TIF"))) as quality:
        cloudy = np.any([quality.read(1) >> bit & 1 for bit in range(5)], axis=0)
    values = image.data[..., 4] / image.scale[4] + image.offset[4]
    assert_allclose(values, np.where(cloudy, np.nan, stored * 2.75e-5 - 0.2), atol=1e-6)
    assert image.wavelengths[4] == pytest.approx(865, abs=1)


@pytest.mark.usefixtures("everything_is_large")
def test_real_sentinel(data):
    safe = next(data.glob("formats/sentinel2/*.SAFE"))
    image, window = read_image(safe), ((900, 1100), (500, 700))
    with rasterio.open(next(safe.rglob("*B8A_60m.jp2"))) as band:
        stored = band.read(1, window=window).astype(float)
    with rasterio.open(next(safe.rglob("*SCL_60m.jp2"))) as classes:
        cloudy = np.isin(classes.read(1, window=window), (3, 8, 9, 10))
    assert 0 < cloudy.mean() < 1
    values = image.data[900:1100, 500:700, 3] / image.scale[3] + image.offset[3]
    assert_allclose(values, np.where(cloudy, np.nan, (stored - 1000) / 10_000), atol=1e-6)
    assert image.wavelengths.tolist() == [492.7, 559.8, 664.6, 864.7, 1613.7, 2202.4]

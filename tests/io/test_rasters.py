"""Calibration, wavelengths, no-data and damage, in ENVI files and in what GDAL reads."""

import gzip
import shutil

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from numpy.testing import assert_allclose, assert_array_equal

from funmix_core.io import Image, Library, match, read_image, read_library

from .writers import (
    CENTRES,
    LIBRARY,
    SCENE,
    SPECTRA,
    TRANSFORM,
    braces,
    write_hdf5,
    write_raw,
    write_rows,
    write_tagged,
    write_tiff,
)

FLOATS = SCENE.astype("float32")
COUNTS = (SCENE * 10_000).round().astype("int16")
LANDSAT = ((SCENE + 0.2) / 2.75e-5).round().astype("uint16")
pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


def assert_scene(path, bands=range(40), **options):
    matched = match(read_image(path), LIBRARY, **options)
    assert matched.bands.tolist() == list(bands)
    assert_allclose(matched.image, SCENE[..., matched.bands], atol=1e-4)
    assert_allclose(matched.library, SPECTRA[:, matched.bands], atol=1e-6)
    return matched


@pytest.mark.parametrize(
    "stated",
    [
        {"tags": {"BOA_QUANTIFICATION_VALUE": 10000}, "band_tags": {"BOA_ADD_OFFSET": -1000}},
        {"band_tags": {"BOA_ADD_OFFSET": -1000}},
        {"band_tags": {"scale_factor": 1e-4, "add_offset": -0.1}},
        {"tags": {"scale_factor": 1e-4, "add_offset": -0.1}},
        {"tags": {"scale_factor": 1e-4}, "scales": [1e-4] * 40, "offsets": [-0.1] * 40},
        {"tags": {"reflectance_scale_factor": 1e4}, "scales": [1e-4] * 40, "offsets": [-0.1] * 40},
        {"offsets": [-1000] * 40},
    ],
)
@pytest.mark.parametrize("given", [{}, {"image_scale": 10_000}, {"image_offset": -0.1}])
def test_declared_calibration_survives_an_override_of_its_other_half(tmp_path, stated, given):
    assert_scene(write_tagged(tmp_path / "a.tif", COUNTS + 1000, **stated), **given)


@pytest.mark.parametrize("offset", [-0.1, -1000])
def test_offset_by_hand(tmp_path, offset):
    matched = assert_scene(write_raw(tmp_path, COUNTS + 1000), image_offset=offset)
    assert "-0.1 is added" in matched.decisions[-1]["message"]


def test_a_guess_must_fit_the_dark_end(tmp_path):
    dim = ((0.5 * SCENE + 0.2) / 2.75e-5).astype("uint16")
    for stored, given in ((dim, {}), (dim, {"image_offset": -0.2}), (LANDSAT, {})):
        with pytest.raises(ValueError, match=r"--image-scale.*--image-offset"):
            match(Image(stored, CENTRES), LIBRARY, **given)
    assert_scene(write_raw(tmp_path, LANDSAT), image_scale=1 / 2.75e-5, image_offset=-0.2)
    assert_allclose(match(Image(dim, CENTRES), LIBRARY, image_offset=0).image, dim / 1e4, 1e-6)


def test_a_sentinel_stack_that_is_too_bright_for_its_library():
    centres = np.array([492.4, 559.8, 664.6, 832.8, 1613.7, 2202.4])
    stored, library = COUNTS[..., :6] // 10, Library(SPECTRA[:, :6] / 10, tuple("abc"), centres)
    stored[0] *= 8
    assert_allclose(match(Image(stored, centres), library).image, stored / 1e4, 1e-6)
    with pytest.raises(ValueError, match="offset that it does not declare"):
        match(Image(stored + 1000, centres), library)


def test_declared_zero_is_no_data_in_each_band(tmp_path):
    stored = LANDSAT.copy()
    stored[:3, :, 20:] = 0
    stated = {"nodata": 0, "scales": [2.75e-5] * 40, "offsets": [-0.2] * 40}
    image = match(read_image(write_tagged(tmp_path / "a.tif", stored, **stated)), LIBRARY).image
    assert np.isnan(image[:3]).all()
    assert_allclose(image[3:], SCENE[3:], atol=1e-4)


@pytest.mark.parametrize(
    ("stored", "fill"),
    [(FLOATS, 1), (FLOATS, 0.5), (COUNTS, 32767), (COUNTS.view("uint16"), 65535)],
)
def test_bands_of_any_constant_are_fill(tmp_path, stored, fill):
    stored = stored.copy()
    stored[..., 37:] = fill
    assert_scene(write_raw(tmp_path, stored), range(37))


@pytest.mark.parametrize("bbl", ["", f"bbl = {braces([0, 0] + [1] * 38)}"])
def test_bands_with_no_wavelength_or_gain(tmp_path, bbl):
    assert_scene(write_raw(tmp_path, FLOATS, bbl, [0, 0, *CENTRES[2:]]), range(2, 40))
    gains = f"{bbl}\ndata gain values = {braces([0, 0] + [1e-4] * 38)}"
    assert_scene(write_raw(tmp_path, COUNTS, gains), range(2, 40))


def test_an_alpha_band_is_a_mask_but_a_fourth_band_of_bytes_is_data(tmp_path):
    values = (SCENE[..., :4] * 400).astype("uint8")
    assert_array_equal(read_image(write_tiff(tmp_path / "a.tif", values)).data, values)
    alpha = np.where(np.arange(120).reshape(12, 10, 1) < 7, 0, 255).astype("int16")
    path = write_tiff(tmp_path / "b.tif", np.concatenate([COUNTS, alpha], axis=2))
    with rasterio.open(path, "r+") as file:
        file.colorinterp = [*file.colorinterp[:-1], rasterio.enums.ColorInterp.alpha]
    assert_array_equal(read_image(path).data, np.where(alpha, COUNTS, np.nan))


NAMES = [f"band {k} ({centre} Nanometers)" for k, centre in enumerate(CENTRES, 1)]


@pytest.mark.parametrize(
    ("driver", "name", "options"),
    [
        ("ENVI", "b.img", {}),
        ("VRT", "b.vrt", {}),
        ("HFA", "b.img", {}),
        ("EHdr", "b.bil", {}),
        ("JP2OpenJPEG", "b.jp2", {"REVERSIBLE": "YES", "QUALITY": 100}),
    ],
)
@pytest.mark.parametrize("stated", [{}, {"centres": None, "descriptions": NAMES}])
def test_conversions_by_gdal_keep_wavelengths_and_place(tmp_path, driver, name, options, stated):
    source = write_tagged(tmp_path / "a.tif", COUNTS.view("uint16"), **stated)
    rasterio.shutil.copy(source, tmp_path / name, driver=driver, **options)
    assert_allclose(assert_scene(tmp_path / name).wavelengths, CENTRES)
    assert read_image(tmp_path / name).transform == TRANSFORM


def test_stray_and_stale_tags_yield_to_the_bands_own(tmp_path):
    for stray in ("400.0", braces(range(400, 900, 10))):
        tags = {"wavelength": stray, "wavelength_units": "nm"}
        path = write_tagged(tmp_path / "a.tif", FLOATS, None, tags, descriptions=NAMES)
        assert_allclose(read_image(path).wavelengths, CENTRES)


@pytest.mark.parametrize("names", [CENTRES, CENTRES / 1000, [f"R{c:.0f}" for c in CENTRES]])
def test_wavelengths_as_envi_band_names(tmp_path, names):
    path = write_raw(tmp_path, FLOATS, f"band names = {braces(names)}", None)
    assert_allclose(read_image(path).wavelengths, CENTRES)


@pytest.mark.parametrize("unit", ["Index", "Nanometers", "Micrometers", "Unknown"])
@pytest.mark.parametrize("numbers", [range(1, 41), range(3, 83, 2)])
def test_band_numbers_are_no_wavelengths(tmp_path, unit, numbers):
    path = write_raw(tmp_path, FLOATS, f"wavelength units = {unit}", numbers)
    assert read_image(path).wavelengths is None


def test_the_remedy_for_missing_or_misfit_wavelengths_works(tmp_path):
    path = write_tiff(tmp_path / "a.tif", FLOATS[..., :6])
    with pytest.raises(ValueError, match=r"pass image_wavelengths= \(--image-wavelengths\)$"):
        match(read_image(path), LIBRARY)
    for separator in (",", "\n"):
        listed = write_rows(tmp_path / "w.txt", CENTRES[:6], separator=separator)
        image = read_image(path, image_wavelengths=listed)
        assert_allclose(match(image, LIBRARY).library, SPECTRA[:, :6], 1e-6)
    path = write_raw(tmp_path, FLOATS, centres=CENTRES[:7])
    with pytest.raises(ValueError, match=r"7 values.*--image-wavelengths"):
        read_image(path)
    assert_allclose(read_image(path, image_wavelengths=CENTRES / 1000).wavelengths, CENTRES)


def test_widths_in_another_unit_than_the_centres(tmp_path):
    path = write_raw(tmp_path, FLOATS, f"fwhm = {braces([10] * 40)}", CENTRES / 1000)
    assert_allclose(read_image(path).widths, 10)


@pytest.mark.parametrize(
    "before",
    ["description = {a scene} ; of a field", "description = {x = 3,\n {y} }", "; a {", "a = b ; }"],
)
def test_no_header_field_is_lost(tmp_path, before):
    extra = f"{before}\nBBL =\n  {braces([0] * 5 + [1] * 35)}  ; water"
    assert_scene(write_raw(tmp_path, FLOATS, extra), range(5, 40))


@pytest.mark.parametrize("rotation", ["rotation=30", "Rotation = 30"])
def test_rotated_map_info(tmp_path, rotation):
    info = f"map info = {{UTM, 7, 4, 500000, 4000000, 5, 10, 11, North, WGS-84, {rotation}}}"
    image = read_image(write_raw(tmp_path, FLOATS, info))
    A = rasterio.Affine
    expected = A.translation(5e5, 4e6) @ A.rotation(30) @ A.scale(5, -10) @ A.translation(-6, -3)
    assert_allclose(image.transform[:6], expected[:6], atol=1e-6, rtol=0)
    assert image.crs == "EPSG:32611"


@pytest.mark.parametrize(
    ("extra", "cause"),
    [
        ("samples = 9", "19,200 bytes where its header declares 17,280"),
        ("header offset = 16", "truncated"),
        ("minor frame offsets = {4, 0}", "minor frame offsets"),
        ("byte order = 1", "set byte order = 0"),
        ("description = {never closed", "braces of 'description'"),
        ("map info = {UTM, 1, 1, 500000}", "map info"),
    ],
)
def test_headers_that_do_not_fit_their_data(tmp_path, extra, cause):
    with pytest.raises(ValueError, match=cause):
        read_image(write_raw(tmp_path, FLOATS, extra))


def test_excess_bytes_are_refused_unless_they_are_padding(tmp_path):
    header, data = (
        write_raw(tmp_path, np.tile(FLOATS, (1, 10, 1)), "samples = 99"),
        tmp_path / "s.img",
    )
    with pytest.raises(ValueError, match="bytes where"):
        read_image(header)
    write_raw(tmp_path, FLOATS)
    data.write_bytes(b"a header of its own" + FLOATS.tobytes())
    with pytest.raises(ValueError, match="header offset"):
        read_image(header)
    data.write_bytes(FLOATS.tobytes() + bytes(256))
    assert_scene(header)


@pytest.mark.parametrize("stored", [COUNTS, LANDSAT, SCENE, COUNTS.astype("float32"), COUNTS // 30])
def test_wrong_byte_order(tmp_path, stored):
    assert_array_equal(read_image(write_raw(tmp_path, stored)).data, stored)
    with pytest.raises(ValueError, match="set byte order = 1"):
        read_image(write_raw(tmp_path, stored.byteswap()))


def test_gzip(tmp_path):
    header, packed = (
        write_raw(tmp_path, FLOATS, "file compression = 1"),
        gzip.compress(FLOATS.tobytes()),
    )
    (tmp_path / "s.img").write_bytes(packed)
    assert_scene(header)
    for cut in (packed[:-3000], gzip.compress(FLOATS[:9].tobytes())):
        (tmp_path / "s.img").write_bytes(cut)
        with pytest.raises(ValueError, match="truncated"):
            read_image(header)
    (tmp_path / "s.img").unlink()
    (tmp_path / "s.img.gz").write_bytes(packed)
    with pytest.raises(ValueError, match=r"s\.img\.gz is a gzip archive; unpack"):
        read_image(header)


def test_a_header_describes_only_its_own_data(tmp_path):
    write_raw(tmp_path, FLOATS, name="s")
    other = write_hdf5(tmp_path / "s.h5", {"reflectance": FLOATS / 2})
    assert_array_equal(read_image(other).data, FLOATS / 2)
    for name in ("s.tsv", "s.dat", "s.asc"):
        path = write_rows(tmp_path / name, "wl,grass", *zip(CENTRES, SPECTRA[0], strict=True))
        assert read_library(path).names == ("grass",)
    (tmp_path / "s.rfl").write_bytes(bytes(range(256)) * 75)
    with pytest.raises(ValueError, match="not an ENVI"):
        read_image(tmp_path / "s.rfl")


def test_a_tiff_with_one_page_a_band(tmp_path):
    for band in range(6):
        write_tiff(tmp_path / "a.tif", FLOATS[..., [band]], APPEND_SUBDATASET=band > 0)
    assert_array_equal(read_image(tmp_path / "a.tif").data, FLOATS[..., :6])
    turned = read_image(tmp_path / "a.tif", band_axis=2).data
    assert_array_equal(turned, FLOATS[..., :6].transpose(2, 0, 1))
    assert_array_equal(read_image(tmp_path / "a.tif", variable="3").data, FLOATS[..., [2]])


@pytest.mark.parametrize("version", ["NC", "NC4"])
def test_netcdf_with_a_variable_for_each_band(tmp_path, version):
    source = write_tagged(tmp_path / "a.tif", FLOATS[..., :12])
    rasterio.shutil.copy(source, tmp_path / "b.nc", driver="netCDF", FORMAT=version)
    image = read_image(tmp_path / "b.nc")
    top = slice(None, None, 1 if image.transform.e < 0 else -1)  # GDAL stores south first
    assert_array_equal(image.data[top], FLOATS[..., :12])
    bounds = rasterio.transform.array_bounds(12, 10, image.transform)
    assert_allclose(sorted(bounds), [500_000, 500_300, 3_999_640, 4_000_000], rtol=1e-9)
    assert_allclose(image.wavelengths, CENTRES[:12])


def test_a_vrt_must_have_its_sources(tmp_path):
    source = write_tagged(tmp_path / "a.tif", FLOATS)
    rasterio.shutil.copy(source, tmp_path / "b.vrt", driver="VRT")
    source.unlink()
    with pytest.raises(ValueError, match=r"source a\.tif is no file"):
        read_image(tmp_path / "b.vrt")
    (tmp_path / "b.vrt").write_text((tmp_path / "b.vrt").read_text().replace("a.tif", "b.vrt"))
    with pytest.raises(ValueError, match="nested past the limit"):
        read_image(tmp_path / "b.vrt")


def test_an_archive_is_to_be_unpacked(tmp_path):
    (tmp_path / "in").mkdir()
    write_raw(tmp_path / "in", FLOATS)
    for kind in ("zip", "tar"):
        with pytest.raises(ValueError, match=f"{kind} archive; unpack"):
            read_image(shutil.make_archive(tmp_path / "scene", kind, tmp_path / "in"))

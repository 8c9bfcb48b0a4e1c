import pickle
import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat, savemat

from funmix_core.io import read_image

from .writers import TRANSFORM, cube, write_envi, write_header, write_tiff, write_v73


def test_import_loads_no_optional_package():
    code = "import sys, funmix_core.io; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"rasterio", "openpyxl", "defusedxml", "scipy", "h5py", "dask"} & set(loaded)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize(
    ("name", "first_wavelength"),
    [
        ("berlin/envi", 460),
        ("emit/emit20250324t221005_jpl_unmix_ex", 381.0055927),
        ("envi/Oa08_radiance.img", 665),
        ("envi/ang20150422t163638_corr_v1e_img_4000-4010_550-560.img", 346.2995778),
        ("envi/envi_wl_fwhm.bsq", 400),
        ("envi/envi_wl_implicit_nm.bsq", 400),
        ("envi/envi_wl_implicit_um.bsq", 400),
        ("geotiff/enmapbox_envidomain_bandlevel.tif", 400),
        ("geotiff/enmapbox_envidomain_dslevel.tif", 400),
        ("geotiff/gdal_no_info.tif", None),
        ("geotiff/gdal_wl_fwhm.tif", 400),
        ("geotiff/gdal_wl_only.tif", 400),
        ("potsdam/enmap_potsdam_tile_96_0.tif", 418.24),
        ("samson/samson_1.img", 400.938721),
    ],
)
def test_rasters_agree_with_gdal(data, name, first_wavelength):
    image = read_image(data / "formats" / name)
    with rasterio.open(data / "formats" / name) as file:
        assert isinstance(image.data, np.ndarray)
        assert_array_equal(image.data, np.moveaxis(file.read(), 0, -1))
        assert (image.crs, image.nodata) == (file.crs, file.nodata)
        assert image.transform == (file.transform if file.crs else None)
        assert_allclose(1 if image.scale is None else 1 / image.scale, file.scales)
    assert (None if image.wavelengths is None else image.wavelengths[0]) == first_wavelength


def test_widths_and_bad_bands(data):
    for name in ("envi/envi_wl_fwhm.hdr", "geotiff/gdal_wl_fwhm.tif"):
        assert_allclose(read_image(data / "formats" / name).widths, [10, 20])
    for name in ("envi/envi_wl_fwhm.hdr", "geotiff/enmapbox_envidomain_dslevel.tif"):
        assert read_image(data / "formats" / name).bad_bands.tolist() == [True, False]


def test_samson_lies_as_its_envi_twin_does(data):
    twin = read_image(data / "formats/samson/samson_1.img.hdr").data
    assert_allclose(read_image(data / "scenes/samson_1.mat").data, twin.clip(0) / 1402, atol=1e-9)


def test_salton_sea(data):
    path = data / "formats/salton_sea/salton_sea_roi.mat"
    image, stored = read_image(path), loadmat(path)
    assert_array_equal(image.data, stored["I"])
    assert_allclose(image.wavelengths, stored["wl"][0] * 1000)
    assert (image.widths[0], image.bad_bands.sum()) == (pytest.approx(9.8521), 20)


def _save(path, values):
    np.save(path, values)
    return path


WRITERS = {
    "bsq": lambda p, v: write_envi(p / "a.img", v, "bsq", 1),
    "bil": lambda p, v: write_envi(p / "a", v, "bil").with_suffix(".hdr"),
    "bip": lambda p, v: write_envi(p / "a.dat", v, "bip", 1, encoding="utf-16"),
    "striped": lambda p, v: write_tiff(p / "a.tif", v, blockysize=3),
    "tiled": lambda p, v: write_tiff(p / "a.tif", v, tiled=True, blockxsize=16, blockysize=16),
    "npy": lambda p, v: _save(p / "a.npy", v),
    "fortran": lambda p, v: _save(p / "a.npy", np.asfortranarray(v).astype(">i2")),
    "v7.3": lambda p, v: write_v73(p / "a.mat", cube=v),
    "by rows": lambda p, v: write_v73(p / "a.mat", Y=v.reshape(-1, 6).T, h=20, w=37),
    "by columns": lambda p, v: write_v73(p / "a.mat", V=v.T.reshape(6, -1), nRow=20, nCol=37),
}


@pytest.mark.usefixtures("everything_is_large")
@pytest.mark.parametrize("kind", WRITERS)
def test_lazy_handles_slice_like_arrays(tmp_path, kind):
    values = cube()
    handle = pickle.loads(pickle.dumps(read_image(WRITERS[kind](tmp_path, values)).data))
    assert not isinstance(handle, np.ndarray)
    for key in np.s_[..., 3, 2:19, :0], np.s_[(slice(15, 2, -4), slice(5, 33)), (-1, ..., 2)]:
        for one in key:
            assert_array_equal(handle[one], values[one], strict=True)
    assert_array_equal(da.from_array(handle, chunks=(7, 20, -1)).compute(), values, strict=True)


def test_header_beside_a_tiff(tmp_path):
    path = write_tiff(tmp_path / "a.tif", cube((4, 5, 2)))
    extra = "wavelength units = µm\nwavelength = {0.5, 0.6}\nreflectance scale factor = 5000"
    write_header(tmp_path / "a.hdr", (4, 5, 2), extra, "cp1252")
    for given in (path, tmp_path / "a.hdr"):
        image = read_image(given)
        assert_array_equal(image.data, cube((4, 5, 2)))
        assert (image.wavelengths.tolist(), image.transform) == ([500, 600], TRANSFORM)
        assert_allclose(image.scale, 5000)


def test_mask_band_becomes_nan(tmp_path):
    valid = np.arange(20).reshape(4, 5) != 7
    image = read_image(write_tiff(tmp_path / "a.tif", cube((4, 5, 2)), mask=valid))
    assert_array_equal(np.isfinite(image.data[..., 1]), valid)


def test_pixel_order_follows_the_picture_and_the_override(tmp_path):
    rows, cols = np.mgrid[:20, :31]
    values = np.sin(rows / 5 + cols / 4)[..., None] + np.arange(6)
    savemat(tmp_path / "a.mat", {"Y": values.T.reshape(6, -1), "h": 20, "w": 31})
    assert_array_equal(read_image(tmp_path / "a.mat").data, values)
    forced = read_image(tmp_path / "a.mat", pixel_order="rows").data
    assert_array_equal(forced, values.transpose(1, 0, 2).reshape(20, 31, 6))


def test_several_arrays_need_a_name(tmp_path):
    np.savez(tmp_path / "a.npz", one=cube(), two=cube().T, wavelengths=np.arange(6) / 10 + 0.4)
    with pytest.raises(ValueError, match=r"one .* two .*variable= \(--image-variable\)"):
        read_image(tmp_path / "a.npz")
    image = read_image(tmp_path / "a.npz", variable="two")
    assert_array_equal(image.data, cube().transpose(1, 0, 2))
    assert_allclose(image.wavelengths, [400, 500, 600, 700, 800, 900])
    assert read_image(tmp_path / "a.npz", variable="two", band_axis=1).data.shape == (6, 20, 37)


@pytest.mark.parametrize("kind", ["bsq", "tiled", "npy", "v7.3", "v5", "npz"])
def test_truncated_files_are_refused_by_name(tmp_path, kind):
    savemat(tmp_path / "b.mat", {"Y": cube()})
    np.savez(tmp_path / "b.npz", Y=cube())
    others = {"v5": tmp_path / "b.mat", "npz": tmp_path / "b.npz"}
    path = others.get(kind) or WRITERS[kind](tmp_path, cube())
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises((ValueError, OSError), match=rf"\A.*{path.name}: .*truncated.*\Z"):
        read_image(path)


@pytest.mark.parametrize(
    ("extra", "cause"),
    [
        ("lines = 99999999999", "past the limit"),
        ("lines = 10", "where its header declares"),
        ("samples = -4", "'samples' is -4"),
        ("data type = 6", "real numbers"),
        ("interleave = zigzag", "bsq, bil or bip"),
        ("wavelength = {1, 2}", "2 values, not 6"),
        ("wavelength = {1, 2", "as an ENVI header"),
        ("wavelength = {40, 50, 60, 70, 80, 900}", r"image_units= \(--image-units\)"),
    ],
)
def test_unsound_headers(tmp_path, extra, cause):
    with pytest.raises(ValueError, match=cause):
        read_image(write_envi(tmp_path / "a.img", cube(), extra=extra))


def test_missing_unknown_and_pickled_files(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"gone\.tif"):
        read_image(tmp_path / "gone.tif")
    write_header(tmp_path / "alone.hdr", (2, 2, 2))
    with pytest.raises(FileNotFoundError, match="data file is missing"):
        read_image(tmp_path / "alone.hdr")
    (tmp_path / "a.pdf").write_bytes(b"%PDF-1.7")
    with pytest.raises(ValueError, match=r"a\.pdf: it is not an ENVI"):
        read_image(tmp_path / "a.pdf")
    with pytest.raises(ValueError, match="array of numbers"):
        read_image(_save(tmp_path / "a.npy", cube().astype(object)))

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat, savemat

from funmix_core.io import read_image, read_library


def test_berlin(data):
    folder = data / "formats/berlin"
    library = read_library(folder / "library_berlin.sli")
    stored = np.fromfile(folder / "library_berlin.sli", "<f8").reshape(75, 177)
    levels = np.loadtxt(folder / "library_berlin.csv", str, delimiter=",", skiprows=1)
    assert_array_equal(library.spectra, stored / 10_000)
    assert (library.names[0], library.wavelengths[0]) == ("red clay tile 1", 460)
    assert library.classes == tuple(levels[:, 1])
    finer = read_library(folder / "library_berlin.hdr", class_column="level_3")
    assert finer.classes == tuple(levels[:, 3])
    with pytest.raises(ValueError, match=r"level_2.*--class-column"):
        read_library(folder / "library_berlin.sli", class_column="level_9")


def test_splib07_sli_loses_its_fill_and_auxiliary_records(data):
    path = data / "formats/sli/s07_AV95_envi.sli"
    stored = np.fromfile(path, "<f4").reshape(3139, 224)
    stored[stored < -1e3] = np.nan
    whole, library = read_library(path, keep_auxiliary=True), read_library(path)
    assert_array_equal(whole.spectra, stored)
    spectra = [name.endswith(("REF", "TRAN", "RTGC")) for name in whole.names]
    assert len(library.names) == 3139 - 680 - 2
    assert_array_equal(library.spectra, stored[spectra])


def test_sli_with_nan(data):
    path = data / "formats/sli/vegSpec.sli"
    assert_array_equal(read_library(path).spectra, np.fromfile(path, "<f8").reshape(2, -1))


@pytest.mark.parametrize(
    ("name", "skip", "delimiter", "unit", "scale", "first"),
    [
        ("csv/ribb00001.asd.txt", 1, ";", 1, 1, "ribb00001.asd"),
        ("dlr_hysu/DLR_HySU_HS_library_ASCII.txt", 9, None, 1000, 10_000, "Bitumen"),
        ("ecostress/a.spectrum.txt", 21, None, 1000, 100, "Construction Concrete"),
        ("ecostress/soil*.spectrum.txt", 21, None, 1000, 100, "Pale brown silty loam"),
    ],
)
def test_spectra_in_columns(data, name, skip, delimiter, unit, scale, first):
    (path,) = (data / "formats").glob(name)
    table = np.loadtxt(path, skiprows=skip, delimiter=delimiter, encoding="latin-1").T
    library = read_library(path)
    assert_allclose(library.spectra, table[1:] / scale)
    assert_allclose(library.wavelengths, table[0] * unit)
    assert library.names[0] == first


@pytest.mark.parametrize(
    ("name", "start", "count", "scale", "first"),
    [
        ("emit/basic_endmember_library.csv", 1, 224, 10_000, "SOIL"),
        ("csv/library.csv", 1, 450, 1, "2016_AM-21"),
        ("csv/excel_csv_example.csv", 34, 2151, 1, "BAPI_1_Old"),
    ],
)
def test_spectra_in_rows(data, name, start, count, scale, first):
    path = data / "formats" / name
    table = np.loadtxt(path, delimiter=",", usecols=range(start, start + count), encoding="utf-8")
    library = read_library(path)
    assert_allclose(library.spectra, table[1:] / scale)
    assert_allclose(library.wavelengths, table[0])
    assert library.names[0] == first


def test_splib07_text(data):
    folder = data / "formats/splib07"
    files = sorted(folder.glob("splib07a_Bri*"))
    library = read_library(folder)
    assert_array_equal(library.spectra, [np.loadtxt(file, skiprows=1) for file in files])
    assert_allclose(library.wavelengths, np.arange(350, 2501), atol=1e-3)
    assert_array_equal(read_library(files[1]).wavelengths, library.wavelengths)


def test_folder_with_two_grids(data):
    library = read_library(data / "formats/ecostress")
    assert library.classes == ("Concrete", "Alfisol")
    at = {centre: band for band, centre in enumerate(library.wavelengths)}
    assert_allclose(library.spectra[:, at[300]], [0.0882, np.nan])
    assert library.spectra[1, at[14011.2]] == pytest.approx(0.016553)


def test_matlab_libraries(data):
    path = data / "scenes/spectral_library_samson.mat"
    library = read_library(path)
    assert_array_equal(library.spectra, loadmat(path)["A"].T)
    assert library.classes == ("Soil",) * 30 + ("Tree",) * 30 + ("Water",) * 45

    path = data / "scenes/USGS_1995_Library.mat"
    library, stored = read_library(path), loadmat(path)["datalib"]
    assert_array_equal(library.spectra, stored[:, 3:].T)
    assert_allclose([library.wavelengths, library.widths], stored[:, :2].T * 1000)
    assert library.names[0] == "Acmite NMNH133746"

    library = read_library(path := data / "formats/houston/bundles.mat")
    with h5py.File(path) as file:
        assert_array_equal(library.spectra, file["bundle"])
        assert library.classes == tuple(f"class {g:.0f}" for g in file["groups"][0])


@pytest.mark.parametrize(
    "name",
    ["berlin/*.csv", "ecostress/*ancillary*", "splib07/error*", "splib07/s07*", "splib07/*FWHM*"],
)
@pytest.mark.parametrize("read", [read_image, read_library])
def test_files_that_are_neither_are_refused_by_name(data, name, read):
    (path,) = (data / "formats").glob(name)
    with pytest.raises(ValueError, match=r"\A.+\Z") as caught:
        read(path)
    assert path.name in str(caught.value)


def test_image_and_library_in_one_file(tmp_path):
    rng = np.random.default_rng(0)
    y, d = rng.random((8, 12)), rng.random((8, 30))
    savemat(tmp_path / "a.mat", {"Y": y, "D": d, "E": d[:, :3], "h": 3, "w": 4})
    assert_array_equal(read_library(tmp_path / "a.mat").spectra, d.T)
    assert_array_equal(read_image(tmp_path / "a.mat").data, y.T.reshape(3, 4, 8))
    savemat(tmp_path / "b.mat", {"one": y, "two": d})
    with pytest.raises(ValueError, match="--library-variable"):
        read_library(tmp_path / "b.mat")
    assert_array_equal(read_library(tmp_path / "b.mat", variable="two").spectra, d.T)


def test_numpy_library_with_given_wavelengths(tmp_path):
    spectra = np.sin(np.linspace(0, 1, 20)) * np.array([[30], [80], [10], [55]])
    np.save(tmp_path / "a.npy", spectra.T)
    np.savetxt(tmp_path / "centres.txt", np.linspace(0.4, 2.3, 20))
    library = read_library(tmp_path / "a.npy", wavelengths=tmp_path / "centres.txt")
    assert_allclose(library.spectra, spectra / 100)
    assert_allclose(library.wavelengths, np.linspace(400, 2300, 20))
    with pytest.raises(ValueError, match="2 wavelengths were given"):
        read_library(tmp_path / "a.npy", wavelengths=[400, 500])


def test_folder_of_percent_with_one_dark_spectrum(tmp_path):
    for name, values in {"soil/dry": (20, 30, 40), "water/lake": (1.8, 1.2, 0.1)}.items():
        (tmp_path / name).parent.mkdir()
        table = np.column_stack([(400, 500, 600), values])
        np.savetxt(tmp_path / f"{name}.txt", table, header="Wavelength Reflectance")
    library = read_library(tmp_path)
    assert_allclose(library.spectra, [[0.2, 0.3, 0.4], [0.018, 0.012, 0.001]])
    assert (library.names, library.classes) == (("dry", "lake"), ("soil", "water"))

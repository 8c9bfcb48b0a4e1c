"""Whatever the layout and the names, the outcome is the right value or our own error."""

import json
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from numpy.testing import assert_allclose

from funmix_core._call._labels._sensors import SENSORS
from funmix_core.io import Image, Library, WrongKindError, match, read_image, read_library

from .writers import CENTRES, SCENE, SPECTRA, braces, write_header, write_rows, write_tagged

# Names of bands, their true centres, and a name for the file that tells the sensor.
S2, OLI = [492, 560, 665, 833, 1614, 2202], [482, 561, 655, 865, 1609, 2201]
EIGHT = [442, 490, 531, 565, 610, 665, 705, 865]
VOCABULARIES = [
    ("B2 B3 B4 B8 B11 B12", S2, "S2A_MSIL2A"),
    ("B02 B03 B04 B05 B06 B07 B8A B12", [492, 560, 665, 704, 740, 783, 865, 2186], "S2B_x"),
    ("B2 B3 B4 B5 B6 B7", OLI, "LC08_L2SP"),
    ("B02 B03 B04 B05 B06 B07", OLI, "HLS.L30.T10TEM"),
    ("SR_B2 SR_B3 SR_B4 SR_B5 SR_B6 SR_B7", OLI, "site_S2"),
    ("SR_B1 SR_B2 SR_B3 SR_B4 SR_B5 SR_B7", [485, 560, 660, 835, 1650, 2215], "a"),
    ("B1 B2 B3 B4 B5 B7", [485, 560, 660, 835, 1650, 2215], "LT05"),
    (" ".join(f"sur_refl_b0{k}" for k in range(1, 8)), [645, 858, 469, 555, 1240, 1640, 2130], "a"),
    ("B1 B2 B3 B4 B5 B6 B7", [645, 858, 469, 555, 1240, 1640, 2130], "MOD09GA"),
    ("B01 B02 B3N B04 B05 B06 B08", [560, 660, 820, 1650, 2165, 2205, 2330], "a"),
    ("coastal_blue blue green_i green yellow red rededge nir", EIGHT, "a"),
    ("B1 B2 B3 B4 B5 B6 B7 B8", EIGHT, "x_AnalyticMS_SR_8b"),
    ("blue green yellow red rededge nir1 nir2", [480, 545, 605, 660, 725, 833, 950], "a"),
    ("blue green red nir swir16 swir22", OLI, "landsat8"),
    ("Blue Green Red NIR_Broad NIR_Narrow SWIR1", [492, 560, 665, 833, 865, 1614], "a"),
    ("BLUE GREEN RED BROADNIR NIR SWIR2", [492, 560, 665, 833, 865, 2202], "a"),
    ("nbart_blue nbart_red nbart_nir_1 nbart_swir_2 nbart_swir_3", [492, 665, *S2[3:]], "a"),
    ("nbart_blue nbart_red nbart_nir_1 nbart_swir_2", [492, 665, 833, 1614], "a"),
    (
        "nbart_blue nbart_red nbart_nir nbart_swir_1 nbart_swir_2",
        [482, 655, *OLI[3:]],
        "ga_ls8c_LC08",
    ),
    ("BLUE GREEN RED NIR SWIR1 SWIR2", [*S2[:3], 865, 1610, 2186], "LEVEL2_SEN2B_BOA"),
    ("rhos_492 rhos_560 rhos_665 rhos_833", S2[:4], "a"),
]


def centres_of(folder, names, file="a"):
    values = SCENE[..., : len(names)].astype("float32")
    path = write_tagged(folder / f"{file}.tif", values, None, descriptions=list(names))
    return read_image(path).wavelengths


@pytest.mark.parametrize(("names", "truth", "file"), VOCABULARIES)
def test_band_names_in_any_order_and_case(tmp_path, names, truth, file):
    rng = np.random.default_rng(len(names))
    names, truth = np.array(names.split()), np.array(truth)
    assert_allclose(centres_of(tmp_path, names, file), truth, rtol=0.02)
    for other in (file, "a", "plot_S2", "2019_planting"):
        order, case = rng.permutation(len(names)), rng.choice([str.lower, str.upper])
        found = centres_of(tmp_path, [case(name) for name in names[order]], other)
        if found is not None or other == file:
            assert_allclose(found, truth[order], rtol=0.03)


@pytest.mark.parametrize(
    ("names", "file"),
    [
        ("B2 B3 B4 B5 B6 B7", "S2A_against_LC08"),
        ("B1 B2 B3 B4 B5 B6", "LC08"),  # six bands that a program has counted
        ("B2 B3 B4 B13", "S2A"),
        ("B2 B3 B4 B8", "LC08"),
        ("B2 B3 B4 B5 B6 B7", "plot_L5"),
        ("blue green red nir_a swir1", "a"),
        ("red nir swir1 swir2 swir3", "a"),
        ("blue green red nir1 nir2", "a"),
    ],
)
def test_names_that_fit_no_sensor_or_two(tmp_path, names, file):
    assert centres_of(tmp_path, names.split(), file) is None


def test_each_satellite_and_each_source(tmp_path):
    found = [centres_of(tmp_path, ["B4", "B8A", "B12"], f"S2{x}_MSIL2A")[-1] for x in "ABC"]
    assert found == [2202.4, 2185.7, 2191.3]
    assert all("/" in sensor.source or sensor.source == "nominal" for sensor in SENSORS)


def test_the_other_files_bands_decide():
    names = ("B7", "B2", "B3", "B4", "B5", "B6")
    image = Image(SCENE[..., :6], band_names=names)
    matched = match(image, Library(SPECTRA[:, :6], tuple("abc"), np.array(OLI)))
    assert matched.bands.tolist() == [1, 2, 3, 4, 5, 0]
    assert_allclose(matched.library, SPECTRA[:, :6], 1e-6)
    both = np.array([492, 560, 665, 704, 740, 783, 865, 1614, 2202])
    with pytest.raises(ValueError, match=r"Sentinel-2.*Landsat.*image_wavelengths"):
        match(image, Library(SPECTRA[:, :9], tuple("abc"), both))


def random_table(rng):
    """Return the rows of a table, its true spectra, and an image on their bands."""
    names, centres, _ = VOCABULARIES[rng.choice([0, 4, 13, 14, -1])]
    names, centres = names.split(), np.array(centres, float)
    if rng.random() < 0.4:
        centres = np.sort(rng.uniform(400, 2400, rng.integers(4, 30))).round(1)
        centres = np.linspace(400, 2400, centres.size).round(1) if rng.random() < 0.5 else centres
        names = [f"{centre} nm" for centre in centres]
    count, scale = rng.integers(2, 9), rng.choice([1, 100, 10_000])
    spectra = rng.uniform(0.03, 0.6, (count, centres.size))
    if rng.random() < 0.5:  # like soils, and so like wavelengths
        spectra.sort(axis=1)
    if rng.random() < 0.5:
        spectra.sort(axis=0)
    spectra = spectra.round(4)
    head = [None, names, centres.tolist(), (centres / 1000).round(4).tolist()][rng.integers(4)]
    order = np.arange(centres.size)
    order = rng.permutation(order) if head is names else order
    rows = (spectra * scale)[:, order].round(4).tolist()
    rows = rows if head is None else [[head[k] for k in order], *rows]
    turned = rng.random() < 0.5
    if rng.random() < 0.6:
        corner = rng.choice(["wavelength", "band", ""] if turned else ["name", "class", ""])
        labels = [corner] * (head is not None) + [f"kind {chr(97 + k)}" for k in range(count)]
        rows = [[label, *row] for label, row in zip(labels, rows, strict=True)]
    image = Image(rng.dirichlet(np.ones(count), (4, 4)) @ spectra, centres)
    return list(zip(*rows, strict=True)) if turned else rows, spectra, image


def outcome(seed, folder):
    rng = np.random.default_rng(seed)
    rows, spectra, image = random_table(rng)
    path = write_rows(folder / "a.csv", *rows, separator=rng.choice([",", ";", "\t"]))
    try:
        found = match(image, read_library(path), keep_bad_bands=True).library
    except ValueError as error:
        return "refused" if "; " in str(error) else f"not ours: {error}"
    right = found.shape == spectra.shape and np.allclose(found, spectra, atol=1e-4)
    return "right" if right else "wrong"


def test_random_tables(tmp_path):
    outcomes = {seed: outcome(seed, tmp_path) for seed in range(400)}
    assert not {seed: got for seed, got in outcomes.items() if got not in ("right", "refused")}
    assert [*outcomes.values()].count("right") > 300


def classes_of(folder, typed, layout="rows", **options):
    spectra = np.resize(SPECTRA, (len(typed), 40)) + 0.01 * np.arange(len(typed))[:, None]
    named = [(f"s{k}", c, s) for k, (c, s) in enumerate(zip(typed, spectra, strict=True))]
    rows = [["name", "class", *CENTRES], *([n, c, *s] for n, c, s in named)]
    if layout == "columns":
        rows = list(zip(*rows, strict=True))
    elif layout == "long":
        rows = [["name", "class", "wavelength", "reflectance"]]
        for n, c, s in named:
            rows += [[n * (k == 0), c * (k == 0), CENTRES[k], s[k]] for k in range(40)]
    library = read_library(write_rows(folder / "a.csv", *rows), **options)
    assert_allclose(library.spectra, spectra[[int(name[1:]) for name in library.names]])
    return " ".join(library.classes), " ".join(note["message"] for note in library.decisions)


@pytest.mark.parametrize("layout", ["rows", "columns", "long"])
@pytest.mark.parametrize(
    ("typed", "classes", "said"),
    [
        ("Veg,veg,veg ,dry soil,Dry-Soil.,dry_ soil", "veg veg veg" + " dry soil" * 3, "'Veg' as"),
        ("veg,,,soil,,npv", "veg veg veg soil soil npv", "given once"),
        ("veg,,veg,soil,NA,soil", "veg veg soil soil", "2 spectra with no class: s1, s4"),
        ("veg,,soil,,veg,", "veg soil veg", "3 spectra with no class"),
        ("veg,soil,,npv", "veg soil npv", "no class: s2"),
        (",veg,,soil,", "veg soil", "3 spectra with no class"),
    ],
)
def test_classes_as_typed(tmp_path, layout, typed, classes, said):
    found, notes = classes_of(tmp_path, typed.split(","), layout)
    assert found == classes
    assert said in notes


def test_blank_classes_may_be_kept(tmp_path):
    assert classes_of(tmp_path, ["a", "", "a"], keep_auxiliary=True)[0] == "a unclassified a"


def test_subfolders_in_two_spellings(tmp_path):
    for k, folder in enumerate(("dry soil", "Dry_soil", "veg")):
        write_rows(tmp_path / folder / f"{k}.csv", *zip(CENTRES, SPECTRA[k], strict=True))
    assert len(set(read_library(tmp_path).classes)) == 2


@pytest.mark.parametrize("layout", ["columns", "rows", "bare", "long"])
def test_a_library_beside_its_own_export(tmp_path, layout):
    SPECTRA.tofile(tmp_path / "a.sli")
    extra = f"data type = 5\nspectra names = {{a, b, c}}\nwavelength = {braces(CENTRES)}"
    write_header(tmp_path / "a.hdr", (3, 40, 1), extra)
    named = list(zip("abc", SPECTRA.round(1), strict=True))
    rows = {
        "columns": ["wavelength,a,b,c", *zip(CENTRES, *SPECTRA, strict=True)],
        "rows": [["name", "kind", *CENTRES], *([n, "xy"[n == "c"], *s] for n, s in named)],
        "bare": SPECTRA,
        "long": ["name,wavelength,reflectance"]
        + [(n, c, v) for n, s in named for c, v in zip(CENTRES, s, strict=True)],
    }
    write_rows(tmp_path / "a.csv", *rows[layout])
    library = read_library(tmp_path / "a.sli")
    assert library.classes == (tuple("xxy") if layout == "rows" else None)
    assert_allclose(library.spectra, SPECTRA)


def profiles():
    for name, spectrum in zip("abc", SPECTRA, strict=True):
        profile = {"y": spectrum.tolist(), "x": (CENTRES / 1000).tolist(), "xUnit": "Micrometers"}
        yield name, "xy"[name == "c"], profile | {"bbl": [int(name != "b")] + [1] * 39}


@pytest.mark.parametrize("form", ["nested", "text", "package"])
def test_enmap_box_libraries(tmp_path, form):
    path, encode = tmp_path / "a.geojson", dict if form == "nested" else json.dumps
    rows = [(name, kind, encode(profile)) for name, kind, profile in profiles()]
    if form == "package":
        with closing(sqlite3.connect(path := tmp_path / "a b#.gpkg")) as base, base:
            base.execute("CREATE TABLE gpkg_contents AS SELECT 'my library' AS table_name")
            base.execute("CREATE TABLE 'my library' (name, level_1, profiles)")
            base.executemany("INSERT INTO 'my library' VALUES (?, ?, ?)", rows)
    else:
        keys = ("name", "level_1", "profiles")
        features = [{"properties": dict(zip(keys, row, strict=True))} for row in rows]
        path.write_text(json.dumps({"features": features}, indent=1), encoding="utf-16")
    library, expected = read_library(path), SPECTRA.copy()
    expected[1, 0] = np.nan
    assert (library.names, library.classes) == (tuple("abc"), tuple("xxy"))
    assert_allclose(library.spectra, expected)
    assert_allclose(library.wavelengths, CENTRES)


def test_profiles_on_different_bands(tmp_path):
    found = [profile for *_, profile in profiles()]
    found[0] = {key: value[::2] if key != "xUnit" else value for key, value in found[0].items()}
    (path := tmp_path / "a.json").write_text(json.dumps([{"properties": {"p": p}} for p in found]))
    assert_allclose(read_library(path).spectra[0, :-1], SPECTRA[0, :-1], atol=0.005)


@pytest.mark.parametrize(
    "text",
    [
        json.dumps({"features": [{"geometry": {"coordinates": SPECTRA.tolist()}}]}, indent=1),
        "<kml>\n" + "\n".join(f"{c},{c / 9000}" for c in CENTRES) + "\n</kml>",
    ],
)
def test_other_kinds_of_text_are_no_tables(tmp_path, text):
    with pytest.raises(WrongKindError, match=r"JSON|XML"):
        read_library(write_rows(tmp_path / "a.txt", text))


@pytest.mark.parametrize(
    ("mark", "positions"), [("  ", "ID X Y"), (", ", "File_X File_Y Map_X Lat")]
)
def test_envi_regions(tmp_path, mark, positions):
    labels = [label.replace("_", " ") for label in positions.split()]
    head = ["; Number of ROIs: 2", "; ROI name: dry grass", "; ROI npts: 2", ";"]
    head += ["; ROI name: 7", "; ROI npts: 1", ";" + mark.join([*labels, *(["B1"] * 40)])]
    rows = [[*range(len(labels)), *spectrum] for spectrum in SPECTRA]
    library = read_library(write_rows(tmp_path / "a.txt", *head, *rows, separator=mark))
    assert library.classes == ("dry grass", "dry grass", "7")
    assert_allclose(library.spectra, SPECTRA)
    with pytest.raises(ValueError, match="3 pixels, but it lists 2"):
        read_library(write_rows(tmp_path / "a.txt", *head, *rows[:2], separator=mark))


@pytest.mark.parametrize("shape", [(1, 1, 40), (1, 40), (40, 1, 1)])
def test_one_pixel(tmp_path, shape):
    np.savez(tmp_path / "a.npz", image=SPECTRA[0].reshape(shape), wl=CENTRES[None])
    np.save(tmp_path / "a.npy", SPECTRA[0].reshape(shape))
    for name in ("a.npz", "a.npy"):
        assert read_image(tmp_path / name).data.shape[-1] == 40


@pytest.mark.parametrize("turned", [False, True])
def test_a_smooth_soil_is_no_list_of_wavelengths(tmp_path, turned):
    soil = 800 + 3000 / (1 + np.exp((900 - CENTRES) / 250))
    for first, centres in ((soil, None), (CENTRES * (1 + CENTRES / 5e4), CENTRES)):
        table = np.vstack([first, SPECTRA * 1e4]).round(1)
        library = read_library(write_rows(tmp_path / "a.csv", *(table.T if turned else table)))
        assert (library.wavelengths is None) == (centres is None)
        assert_allclose(library.spectra, table[centres is not None :] / 1e4)


def test_an_undecoded_dataarray_in_an_image():
    counts, stated = (SCENE * 1e4 + 1000).astype(int), {"scale_factor": 1e-4, "add_offset": -0.1}
    data = pytest.importorskip("xarray").DataArray(counts, attrs=stated)
    assert_allclose(match(Image(data), None).image, SCENE, atol=2e-4)


def test_splib06_text(tmp_path):
    head = ["USGS Digital Spectral Library splib06a", "", "line 15 title", "-" * 52]
    for name, spectrum in zip(("Alunite GDS84 Na03", "Talc WS659"), SPECTRA, strict=False):
        rows = [(-1.23e34, 0.5, 0), (0.35, "*" * 15, 0), *np.c_[CENTRES / 1e3, spectrum, spectrum]]
        title = [f"{name}   W1R1Ba AREF", "copy of splib05a r 1"]
        write_rows(tmp_path / f"{name[:4]}.asc", *head, *title, *rows, separator="  ")
    library = read_library(tmp_path)
    assert library.names == ("Alunite GDS84 Na03 W1R1Ba AREF", "Talc WS659 W1R1Ba AREF")
    assert_allclose(library.wavelengths, [350, *CENTRES])
    assert_allclose(library.spectra, np.c_[[np.nan] * 2, SPECTRA[:2]])


def test_a_row_that_could_be_either_is_refused(tmp_path):
    rows = [[430, 610, 1020, 1290, 2330], *(SPECTRA[:, :5] * 1e4)]
    with pytest.raises(ValueError, match="could be wavelengths or reflectance"):
        read_library(write_rows(tmp_path / "a.csv", *rows), spectra_in="rows")


def test_missing_groups_in_an_array(tmp_path):
    np.savez(tmp_path / "a.npz", D=SPECTRA, groups=[1, 1, np.nan])
    assert read_library(tmp_path / "a.npz").classes == ("class 1", "class 1")


def test_an_array_file_is_not_taken_for_a_table_of_points(tmp_path):
    np.save(tmp_path / "library.npy", np.random.default_rng(0).random((3, 5)))
    with pytest.raises(ValueError, match="paired by position") as caught:
        match(Image(np.full((4, 4, 6), 0.3)), read_library(tmp_path / "library.npy"))
    assert "points" not in str(caught.value)

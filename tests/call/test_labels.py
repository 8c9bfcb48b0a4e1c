"""What the labels and attributes of arrays say is used, or draws an error."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import funmix_core as fx
from funmix_core._base._checks import labels

xr, pd = pytest.importorskip("xarray"), pytest.importorskip("pandas")

BANDS = ["B2", "B3", "B4", "B8", "B11", "B12"]
CENTRES = np.array([492.0, 560, 665, 833, 1614, 2202])
RNG = np.random.default_rng(0)
E, A = RNG.uniform(0.05, 0.6, (3, 6)), RNG.dirichlet([1] * 3, (2, 4, 5))
ORDER = [4, 5, 0, 1, 2, 3]
CF = {"scale_factor": 1e-4, "add_offset": -0.1, "_FillValue": 0}


def image(bands=BANDS, values=A @ E, **attrs):
    return xr.DataArray(values, {"band": bands}, ("time", "y", "x", "band"), attrs=attrs)


def stored():
    return image(BANDS, (A @ E * 1e4 + 1000).round().astype("uint16"), **CF)


@pytest.mark.parametrize(
    ("scene", "columns"),
    [
        (image(), BANDS),
        (image(), [f"sr_{band.replace('B', 'b0')}" for band in BANDS]),
        (image(CENTRES), [f"{c + 2:g} nm" for c in CENTRES]),
        (image(CENTRES / 1000), CENTRES),
        (image(np.arange(1, 7), long_name=tuple(BANDS)), BANDS),
        (pd.DataFrame((A @ E).reshape(-1, 6), columns=BANDS), BANDS),
        (image().to_dataset("band").assign(SCL=image()[..., 0].drop_vars("band")), BANDS),
    ],
)
def test_labelled_bands_find_their_own(scene, columns):
    table = pd.DataFrame(E, columns=columns).iloc[:, ORDER]
    turned = xr.DataArray(table, dims=("endmember", "wavelength")).T
    for spectra in (table, turned):
        assert_allclose(np.reshape(np.asarray(fx.fcls(scene, spectra)), A.shape), A, atol=1e-6)


def test_bands_in_rows_are_sorted_too():
    pixels, table = (pd.DataFrame(x.reshape(-1, 6).T, BANDS) for x in (A @ E, E))
    assert_allclose(fx.fcls(pixels, table.iloc[ORDER], band_axis=0).T, A.reshape(-1, 3), atol=1e-6)


@pytest.mark.parametrize(
    ("bands", "columns", "message"),
    [
        (BANDS, [*BANDS[1:], "B1"], "has B1, and it lacks B2"),
        (BANDS, [*BANDS[:5], "B9"], "has B9, and it lacks B12"),
        (BANDS, list("uvwxyz"), "has u, v, w"),
        (BANDS, [*BANDS[:5], "B2"], "lacks B12"),
        (CENTRES, CENTRES + 100, "592 for 492 nm"),
        (CENTRES, list("uvwxyz"), "has u, v, w"),
        (np.arange(2000, 2060, 10), np.arange(2004, 2064, 10), "2004 for 2000 nm"),
        (np.arange(2000, 2006), np.arange(2001, 2007), "2001 for 2000 nm"),
    ],
)
def test_labels_that_disagree_are_named(bands, columns, message):
    with pytest.raises(ValueError, match=message):
        fx.fcls(image(bands), pd.DataFrame(E, columns=columns))


def test_labels_that_only_count_leave_the_position():
    for columns in (None, range(1, 7)):
        assert_allclose(fx.fcls(image(), pd.DataFrame(E, columns=columns)), A, atol=1e-6)
    serial = [f"layer_{k}" for k in range(1, 7)]
    with pytest.warns(fx.DataWarning, match="paired by position"):
        assert_allclose(fx.fcls(image(serial), pd.DataFrame(E, columns=CENTRES)), A, atol=1e-6)


def test_a_shuffled_table_beside_a_default_index_is_refused():
    classes = pd.Series(["a", "b", "c"]).iloc[[2, 0, 1]]
    with pytest.raises(ValueError, match="sort_index"):
        fx.cover(image(), pd.DataFrame(E, columns=BANDS), classes)


def test_a_list_of_labelled_spectra():
    spectra = [
        pd.Series(E[0], CENTRES).iloc[ORDER],
        xr.DataArray(E[1], {"wavelength": CENTRES / 1000})[::-1],
        pd.Series(E[2], BANDS),
    ]
    assert_allclose(fx.fcls(image(CENTRES), spectra), A, atol=1e-6)
    assert_allclose(fx.fcls(spectra, pd.DataFrame(E, columns=BANDS)), np.eye(3), atol=1e-6)
    with pytest.raises(ValueError, match="item 1 of endmembers"):
        fx.fcls(image(), [pd.Series(E[0], CENTRES), pd.Series(E[1], CENTRES + 100)])


def test_nullable_tables():
    pixels = pd.DataFrame((A @ E).reshape(-1, 6), columns=BANDS).convert_dtypes()
    pixels.iloc[3, 2] = pd.NA
    valid = pd.Series(np.arange(40) != 5, dtype="boolean")
    valid[7] = pd.NA
    expected = A.reshape(-1, 3).copy()
    expected[[3, 5, 7]] = np.nan
    table = pd.DataFrame(E, columns=BANDS).convert_dtypes()
    assert_allclose(fx.fcls(pixels, table, valid=valid), expected, atol=1e-6)
    with pytest.raises(TypeError, match="not numeric: site; drop them"):
        fx.fcls(pixels.assign(site="north"), E)


@pytest.mark.parametrize("form", ["counts", "floats", "applied", "lazy", "dataset", "divisor"])
def test_scale_and_offset_are_applied_once(form):
    scene, expected = stored(), A.copy()
    scene[0, 0, 0], expected[0, 0, 0] = 0, np.nan
    if form == "floats":
        scene = scene.where(scene > 0).assign_attrs(CF)
    elif form == "applied":
        scene = (scene.where(scene > 0) * 1e-4 - 0.1).assign_attrs(CF)
    elif form == "lazy":
        scene = scene.chunk({"time": 1})
    elif form == "dataset":
        scene = scene.to_dataset("band")
        scene["B3"] = (scene.B3 * 2 + 7).assign_attrs(scale_factor=5e-5, add_offset=-0.10035)
        scene["B3"][1, 1, 1], expected[1, 1, 1] = 9, np.nan
        scene["B3"].attrs["_FillValue"] = 9
    elif form == "divisor":
        scene.attrs["scale_factor"] = 10_000
    assert_allclose(fx.fcls(scene, E), expected, atol=1e-3)


def test_spectra_in_stored_units():
    counts = E * 1e4 + 1000
    assert_allclose(fx.fcls(stored(), xr.DataArray(counts, attrs=CF)), A, atol=1e-3)
    with pytest.warns(fx.DataWarning, match="add_offset"):
        assert_allclose(fx.fcls(stored(), counts), A, atol=1e-3)


def test_one_mask_serves_every_date():
    valid = RNG.random((4, 5)) > 0.3
    expected = np.where(valid[..., None], A, np.nan)
    for scene, mask in (
        (image(), xr.DataArray(valid.T, dims=("x", "y"))),
        (image().chunk({"time": 1}), valid),
        (A @ E, np.ma.masked_array(valid | True, ~valid)),
    ):
        assert_allclose(fx.fcls(scene, E, valid=mask), expected, atol=1e-6)


def test_a_dataset_of_cubes():
    assert_allclose(fx.fcls(xr.Dataset({"a": image(), "crs": 0}), E), A, atol=1e-6)
    with pytest.raises(ValueError, match=r"one cube.* a, b; pass one"):
        fx.fcls(xr.Dataset({"a": image(), "b": image()}), E)


@pytest.mark.parametrize("blank", [None, np.nan, np.float32("nan"), pd.NA, "", " "])
def test_missing_labels_are_refused(blank):
    for given in (["a", blank, "b"], pd.Series([1, blank, 2], dtype=object)):
        with pytest.raises(ValueError, match="lacks a label for atoms 1;"):
            labels("classes", given, 3)


def test_labels_spelled_two_ways_draw_a_warning():
    with pytest.warns(fx.DataWarning, match="'Veg' and 'veg '"):
        assert len(labels("classes", ["Veg", "soil", "veg "], 3)[0]) == 3

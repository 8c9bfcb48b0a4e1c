"""Odd input gives the clean result; bad input gives an error or a warning that names the cause."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import funmix_core as fx

# Small integers, which every dtype holds exactly.
LIBRARY = np.round(1000 * fx.datasets.make_library(30, 20).spectra)
CUBE = np.round(fx.datasets.make_fields(LIBRARY, size=12, atoms=[1, 14, 27]).image[:10]).clip(0)
CLEAN = fx.fasun(CUBE, LIBRARY, 3)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def unaligned(array):
    records = np.zeros(array.shape, [("flag", "u1"), ("value", "f8")])
    records["value"] = array
    return records["value"]


FORMS = {
    "lists": lambda x: x.tolist(),
    "int16": lambda x: x.astype("int16"),
    "uint16": lambda x: x.astype("uint16"),
    "float16": lambda x: x.astype("float16"),
    "big-endian": lambda x: x.astype(">f8"),
    "read-only": read_only,
    "fortran": np.asfortranarray,
    "reversed": lambda x: x[::-1, ..., ::-1].copy()[::-1, ..., ::-1],
    "unaligned": unaligned,
    "masked": np.ma.masked_invalid,
}


@pytest.mark.parametrize("backend", ["numpy", "torch", "jax"])
@pytest.mark.parametrize("form", [*FORMS, "memmap"])
def test_array_forms(form, backend, tmp_path):
    pytest.importorskip(backend)
    if form == "memmap":
        np.save(tmp_path / "cube.npy", CUBE)
        image, library = np.load(tmp_path / "cube.npy", mmap_mode="r"), LIBRARY
    else:
        image, library = FORMS[form](CUBE), FORMS[form](LIBRARY)
    narrow = form in ("int16", "uint16", "float16")
    A = fx.fcls(image, FORMS.get(form, np.array)(LIBRARY[[1, 14, 27]]), backend=backend)
    assert_allclose(A, fx.fcls(CUBE, LIBRARY[[1, 14, 27]]), atol=1e-5)
    assert (type(A), A.dtype) == (np.ndarray, "float32" if narrow else "float64")
    if backend != "jax":  # it takes the same way in as fcls, and would compile for long
        result = fx.fasun(image, library, 3, backend=backend)
        assert_allclose(result.abundances, CLEAN.abundances, atol=1e-3 if narrow else 1e-6)
    assert_array_equal(image, CUBE)
    assert_array_equal(library, LIBRARY)


def test_a_library_of_another_type(place):
    result = fx.fasun(CUBE, place.asarray(LIBRARY), 3)
    assert type(result.weights) is np.ndarray
    assert_array_equal(result.abundances, CLEAN.abundances)


def test_bfloat16_and_integer_tensors():
    torch = pytest.importorskip("torch")
    for dtype in (torch.bfloat16, torch.int32):
        image = torch.tensor(CUBE).to(dtype)
        for backend in (None, "numpy"):
            A = fx.fcls(image, image[0, :3], backend=backend)
            assert A.dtype == torch.float32
            exact = image.double().numpy()
            assert_allclose(A, fx.fcls(exact, exact[0, :3]), atol=1e-4)


@pytest.mark.parametrize("solver", ["accelerated", fx.PaperADMM(mu=5e7, mu1=2e6)])
@pytest.mark.parametrize("way", ["nan", "infinity", "mask", "valid"])
@pytest.mark.filterwarnings("ignore::funmix_core.ConvergenceWarning")
def test_pixels_left_out_change_nothing(way, solver):
    keep = np.arange(120).reshape(10, 12) % 7 > 0
    hole = ~keep[..., None] & (np.arange(20) == 4)
    image, options = np.where(hole, -9999, CUBE), {"solver": solver, "max_iter": 100}
    if way == "mask":
        image = np.ma.masked_equal(image.astype("int16"), -9999)
    elif way != "valid":
        image = np.where(hole, float(way), CUBE)
    valid = keep if way == "valid" else None
    result = fx.fasun(image, LIBRARY, 3, valid=valid, dtype=np.float64, **options)
    expected = fx.fasun(CUBE[keep], LIBRARY, 3, **options)
    assert_allclose(result.abundances[keep], expected.abundances, atol=1e-9)
    assert result.objective == pytest.approx(expected.objective)
    assert np.isnan(result.abundances[~keep]).all()
    assert np.isnan(result.rmse[~keep]).all()
    A = fx.fcls(image, result.endmembers, valid=valid, dtype="float64")
    assert_allclose(A, result.abundances, atol=1e-9)


def spoiled(array, index, value):
    array = array.copy()
    array[index] = value
    return array


HUGE = np.broadcast_to(CUBE[0, 0], (10**6, 10**6, 20))
BAD = [
    ({"library": LIBRARY[:, 1:]}, "20 bands.*19.*same bands"),
    ({"library": LIBRARY.T}, "transpose of library"),
    ({"image": CUBE.T}, "transpose of image"),
    ({"image": CUBE.T, "library": LIBRARY.T}, "band_axis=0"),
    ({"library": LIBRARY[0]}, "2-D"),
    ({"n_endmembers": 0}, "n_endmembers must be at least 1"),
    ({"n_endmembers": 2.5}, "n_endmembers must be an integer"),
    ({"n_endmembers": True}, "n_endmembers must be an integer"),
    ({"n_endmembers": 31}, "30 atoms"),
    ({"n_endmembers": 22}, "20 bands"),
    ({"image": CUBE[0, 0]}, "1 usable pixels.*fcls"),
    ({"image": CUBE[:0]}, "no usable pixel"),
    ({"image": spoiled(CUBE, np.s_[..., [3, 8]], np.nan)}, "bands 3, 8 are NaN"),
    ({"image": CUBE * np.nan}, "no usable pixel"),
    ({"valid": np.zeros((10, 12), bool)}, "no usable pixel"),
    ({"valid": np.ones((12, 10), bool)}, "valid must have the pixels' shape"),
    ({"valid": np.ones((10, 12))}, "valid must be boolean"),
    ({"library": spoiled(LIBRARY, np.s_[[2, 9], 5], np.nan)}, "NaN.* atoms 2, 9"),
    ({"library": spoiled(LIBRARY, np.s_[11, 5], -1.23e34)}, "fill value -1.23e.34 in atoms 11"),
    ({"library": np.ma.masked_equal(LIBRARY, LIBRARY[0, 0])}, "masked values in atoms 0"),
    ({"image": CUBE + 0j}, "image is complex"),
    ({"library": LIBRARY.astype(str)}, "library is text"),
    ({"image": "scene.tif"}, "funmix_core.io"),
    ({"image": None}, "not numeric"),
    ({"image": [[1, 2], [3]]}, "rectangular"),
    ({"image": HUGE}, "size limit.*Dask"),
    ({"image": HUGE[:200], "solver": "paper"}, "size limit.*default solver"),
    ({"backend": "tensorflow"}, "unknown backend.*numpy"),
    ({"device": "cuda"}, "no device 'cuda'; available: cpu"),
    ({"dtype": "float16"}, "dtype must be"),
    ({"solver": "fast"}, "solver must be"),
    ({"max_iter": 0}, "max_iter"),
    ({"tol": -1}, "tol"),
    ({"tol": np.nan}, "tol"),
    ({"band_axis": 1}, "band_axis"),
    ({"normalize": True}, "normalize"),
    ({"callback": 3}, "callback"),
    ({"init": np.ones((2, 30))}, "init must hold weights for 3"),
    ({"init": -np.ones((3, 30))}, "non-negative"),
    ({"iterations": 3}, "unexpected keyword argument 'iterations'"),
]


@pytest.mark.parametrize("method", [fx.fasun, fx.suns, fx.misisun])
@pytest.mark.parametrize(("change", "message"), BAD, ids=[message for _, message in BAD])
def test_errors_name_the_cause(method, change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        method(**{"image": CUBE, "library": LIBRARY, "n_endmembers": 3, **change})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fx.suns(CUBE, LIBRARY, 3, sparsity=-1), "sparsity"),
        (lambda: fx.misisun(CUBE, LIBRARY, 3, shrinkage=np.inf), "shrinkage"),
        (lambda: fx.PaperADMM(mu=0), "mu must be a positive number"),
        (lambda: fx.PaperADMM(weight_steps=1.5), "weight_steps must be a positive integer"),
        (lambda: fx.Accelerated(slots=1), "slots"),
        (lambda: fx.fcls(CUBE, np.tile(LIBRARY, (3, 1))), "size limit of 64"),
        (lambda: fx.fcls(HUGE, LIBRARY[:3]), "size limit"),
        (lambda: fx.fasun(CUBE * np.nan, LIBRARY, 3), "no usable pixel"),
        (lambda: fx.fcls(CUBE, LIBRARY[:3] * np.nan), "endmembers has NaN"),
    ],
)
def test_other_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("factor", [1e-4, 1e-2, 1e2, 1e4])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_another_scale_warns(factor, dtype):
    with pytest.warns(fx.DataWarning, match="scale"):
        result = fx.fasun(CUBE / 1000 * factor, LIBRARY / 1000, 3, dtype=dtype)
    assert_allclose(result.abundances.sum(-1), 1, atol=1e-6)
    with pytest.warns(fx.DataWarning, match="scale"):
        fx.fcls(CUBE * factor, LIBRARY[[1, 14, 27]], dtype=dtype)


@pytest.mark.parametrize("fill", [-9999, -32768, 65535, -1.23e34, -3.4e38])
@pytest.mark.parametrize("unit", [1e-3, 10])
@pytest.mark.parametrize("where", [np.s_[2, 3], np.s_[2, 3, 4], np.s_[:7]])
def test_fill_values_warn(fill, unit, where):
    with pytest.warns(fx.DataWarning, match="fill.*valid="):
        result = fx.fasun(spoiled(CUBE * unit, where, fill), LIBRARY * unit, 3, dtype="float32")
    assert np.isfinite(result.objective)


def test_sparse_arrays_are_told_how_to_become_dense(torch):
    sparse = pytest.importorskip("scipy.sparse")
    dense = np.eye(3)
    for array, method in (
        (sparse.csr_array(dense), "toarray"),
        (sparse.coo_matrix(dense), "toarray"),
        (torch.tensor(dense).to_sparse(), "to_dense"),
    ):
        for arguments in ((array, dense), (dense, array)):
            with pytest.raises(TypeError, match=rf"sparse array.*\.{method}\(\)"):
                fx.fcls(*arguments)


@pytest.mark.parametrize("device", ["cuda", "cuda:1", "gpu", "mps"])
def test_a_gpu_for_numpy_arrays_needs_a_backend(device):
    with pytest.raises(ValueError, match="name a backend too") as caught:
        fx.fcls(np.eye(3), np.eye(3), device=device)
    assert "driver" not in str(caught.value)

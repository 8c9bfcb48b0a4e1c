"""A seeded property test: reordering and relabelling the arguments never changes an answer.

Every public call that takes bands, atoms or classes is written once, against an object that hands
out its arguments. `Plain` hands out arrays. `Shuffled` gives each argument an order, a spelling and
a container of its own, and the answer must stay the same. If it also falsifies the labels of one
argument, the call must raise.
"""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import funmix_core as fx
from tests import rocks

xr = pytest.importorskip("xarray")
pd = pytest.importorskip("pandas")

WAVELENGTHS = np.arange(1965.0, 2490, 15)
ATOMS = ["alunite a", "calcite b", "chlorite c", "kaolinite d", "muscovite e"]
CLASS_OF_ATOM = np.array([name.split()[0] for name in ATOMS])
LIBRARY = rocks.library(WAVELENGTHS)[:5]
USED = [0, 1, 3]
RNG = np.random.default_rng(0)
TRUTH = RNG.dirichlet([0.4] * 3, 42)
PIXELS = TRUTH @ LIBRARY[USED] + 1e-3 * RNG.standard_normal((42, len(WAVELENGTHS)))
SITES = [f"site {k:c}" for k in range(0x3B1, 0x3B1 + 12)]  # Greek letters
MEASURED = np.zeros((12, 5))
MEASURED[:, USED] = TRUTH[:12]
VALID = np.arange(42).reshape(6, 7) % 5 > 0
START = 0.8 * np.eye(5)[USED] + 0.04

SPELLINGS = [str, str.upper, str.title, lambda name: name.replace(" ", "_")]
# Each gives the labels of some wavelengths in nm, and the unit that a coordinate must declare.
UNITS = [
    lambda nm: (nm, None),
    lambda nm: (nm.astype(int), None),
    lambda nm: (nm + 0.3, None),
    lambda nm: ((nm / 1000).astype("float32"), None),
    lambda nm: (nm * 1e-9, None),
    lambda nm: ([f"{x:g}" for x in nm], None),
    lambda nm: ([f"{x:g} NM" for x in nm], None),
    lambda nm: ([f"Band {k} ({x / 1000:g} µm)" for k, x in enumerate(nm, 1)], None),
    lambda nm: (1e7 / nm, "cm-1"),
    lambda nm: (10 * nm, "Angstroms"),
]


class Plain:
    """Arguments without labels, all in one order."""

    def __init__(self):
        self.atom_order = np.arange(5)  # that of the last library

    def table(self, values, rows, columns):
        return values

    def image(self):
        return PIXELS.reshape(6, 7, -1)

    def pixels(self):
        return self.table(PIXELS, None, "band")

    def library(self):
        return self.table(LIBRARY, "atom", "band")

    def classes(self):
        return CLASS_OF_ATOM

    def wavelengths(self):
        return WAVELENGTHS

    def valid(self):
        return VALID

    def plots(self):
        return self.table(PIXELS[:12], "plot", "band"), self.table(MEASURED, "plot", "class")

    def init(self):
        return self.table(START, None, "atom")

    def by_atom(self, values):
        """Undo the order of the last library along the last axis."""
        return np.asarray(values)[..., np.argsort(self.atom_order)]


class Shuffled(Plain):
    """Labelled arguments. The `false_axis`-th axis that is handed out gets wrong labels."""

    def __init__(self, seed, false_axis=None):
        super().__init__()
        self.rng = np.random.default_rng(seed)
        self.false_axis = false_axis
        self.kinds = []  # of the axes so far

    def pick(self, choices):
        return choices[self.rng.integers(len(choices))]

    def axis(self, kind, can_declare_unit=True):
        """Return a random order along an axis, and its coordinate in that order."""
        is_false = len(self.kinds) == self.false_axis
        self.kinds.append(kind)
        if kind == "band":
            order = self.rng.permutation(len(WAVELENGTHS))
            nm = WAVELENGTHS[order]
            if is_false:  # all bands move by one place, or just one moves by half a place
                nm = nm + self.pick([15, 7.0 * (order == 9)])
            labels, unit = self.pick(UNITS if can_declare_unit else UNITS[:-2])(nm)
            return order, (kind, labels, {"units": unit} if unit else {})
        names = {"atom": ATOMS, "class": CLASS_OF_ATOM, "plot": SITES}[kind]
        order = self.rng.permutation(len(names))
        spell = self.pick(SPELLINGS)
        labels = [spell(names[k]) for k in order]
        if is_false:  # one is unknown, one is repeated, or all are unknown
            wrong = ["other", *labels[1:]], [labels[1], *labels[1:]], [f"not {x}" for x in labels]
            labels = self.pick(wrong)
        return order, (kind, labels, {})

    def table(self, values, rows, columns):
        is_frame = self.pick([True, False])
        coords = {}
        for axis, kind in enumerate((rows, columns)):
            if kind:
                order, coords[kind] = self.axis(kind, not is_frame)
                values = np.take(values, order, axis)
                if (rows, kind) == ("atom", "atom"):
                    self.atom_order = order
        array = xr.DataArray(values, coords, (rows or "row", columns))
        if is_frame:
            return self.pick([array.to_pandas(), array.to_pandas().convert_dtypes()])
        return self.pick([array, array.T])

    def image(self):
        order, bands = self.axis("band")
        coords = {"band": bands, "y": -30.0 * np.arange(6), "x": 30.0 * np.arange(7)}
        image = xr.DataArray(super().image()[..., order], coords, ("y", "x", "band"))
        return self.pick([image, image.transpose("band", ...), image.transpose("y", "band", "x")])

    def classes(self):
        order, atoms = self.axis("atom")
        array = xr.DataArray(CLASS_OF_ATOM[order], {"atom": atoms})
        return self.pick([array, array.to_series()])

    def wavelengths(self):
        return self.rng.permutation(WAVELENGTHS) / self.pick([1, 1000])

    def valid(self):
        mask = xr.DataArray(VALID, {"y": -30.0 * np.arange(6), "x": 30.0 * np.arange(7)})
        return mask.isel(y=self.rng.permutation(6), x=self.rng.permutation(7)).T


def fit(given, method=fx.fasun, **keywords):
    return method(given.image(), given.library(), 3, **keywords)


def atom_maps(given, result):
    return given.by_atom(result.library_abundances())


def stored(result, folder):
    fx.save(result, folder / "result.npz", overwrite=True)
    return fx.load(folder / "result.npz")


def apply(given, folder):
    result = fit(given)
    kept = result, stored(result, folder)
    return [given.by_atom(np.asarray(x.apply(given.image())) @ result.weights.data) for x in kept]


def cover(given, folder):
    result = fx.cover(given.image(), given.library(), given.classes(), plots=given.plots())
    again = [x.apply(given.image()).fractions for x in (result, stored(result, folder))]
    return [result.fractions, *again]


def first_steps(given, folder):
    """After two iterations, the endmembers are still near their start."""
    with warnings.catch_warnings(action="ignore", category=fx.ConvergenceWarning):
        image, library = given.image(), given.library()
        result = fx.fasun(image, library, 3, init=given.init(), solver="paper", max_iter=2)
    return given.by_atom(result.weights)


def resumed(given, folder):
    earlier = stored(fit(given), folder)
    return atom_maps(given, fit(given, init=earlier))


def identify(given, folder):
    earlier = fit(given)
    return atom_maps(given, fx.identify(given.image(), given.library(), earlier))


def name_endmembers(given, folder):
    result = fit(given)
    order = np.argsort(given.by_atom(result.weights).argmax(axis=1))
    arguments = given.image(), given.library(), result, given.classes(), given.wavelengths()
    named = fx.name_endmembers(*arguments)
    return [list(CLASS_OF_ATOM).index(named.minerals[k][0]) for k in order]


def material_names(given, folder):
    names = fit(given).material_names(given.classes(), given.classes())
    return [any(mineral in name for name in names) for mineral in CLASS_OF_ATOM]


def stepper(given, folder):
    state = fx.Stepper().init(frame(given.pixels()), given.library(), 3, init=given.init())
    return fx.Stepper().step(state)["objective"]


def frame(table):
    """Return a DataArray of pixels as a DataFrame, with any declared unit in its labels."""
    if not isinstance(table, xr.DataArray):
        return table
    result = table.transpose(..., "band").to_pandas()
    per_nm = {"cm-1": lambda x: 1e7 / x, "Angstroms": lambda x: x / 10}
    return result.rename(columns=per_nm.get(table.band.attrs.get("units"), lambda x: x))


def transformer(name):
    def call(given, folder):
        estimators = pytest.importorskip("funmix_core.estimators", exc_type=ImportError)
        library = given.library()
        other = {"classes": given.classes()} if name == "Cover" else {"n_endmembers": 3}
        model = getattr(estimators, name)(library=library, **other).fit(given.pixels())
        found = model.transform(given.pixels())
        return found if name == "Cover" else given.by_atom(found @ model.weights_)

    return call


def baseline(name, **keywords):
    def call(given, folder):
        if name == "mua":
            pytest.importorskip("skimage")
        with warnings.catch_warnings(action="ignore", category=fx.ConvergenceWarning):
            found = getattr(fx.baselines, name)(given.image(), given.library(), **keywords)
        return atom_maps(given, found) if name == "sunaa" else given.by_atom(found)

    return call


def metric(name):
    def call(given, folder):
        first = given.library()
        order = given.atom_order
        second = given.table(LIBRARY + 0.02 * PIXELS[:5], "atom", "band")
        found = getattr(fx.metrics, name)(first, second)
        if name == "match_endmembers":
            found = given.atom_order[found]
        return found[np.argsort(order)] if np.ndim(found) else found

    return call


def figure(given, folder):
    plot = pytest.importorskip("funmix_core.plot", exc_type=ImportError)
    result = fit(given)
    drawn = plot.endmembers(
        result, given.library(), names=given.classes(), wavelengths=given.wavelengths()
    )
    curves = [line.get_xydata() for axes in drawn.axes for line in axes.lines]
    curves = [xy[np.argsort(xy[:, 0]), 1] for xy in curves if len(xy) == len(WAVELENGTHS)]
    assert len(curves) >= 3
    return np.sort(curves, axis=0)


CALLS = {
    "fcls": lambda x, _: x.by_atom(fx.fcls(x.image(), x.library(), valid=x.valid())),
    "fcls of a table": lambda x, _: x.by_atom(fx.fcls(x.pixels(), x.library())),
    "fasun": lambda x, _: atom_maps(x, fit(x, valid=x.valid())),
    "suns": lambda x, _: atom_maps(x, fit(x, fx.suns)),
    "misisun": lambda x, _: atom_maps(x, fit(x, fx.misisun)),
    "sweep": lambda x, _: atom_maps(x, fx.sweep_n_endmembers(x.image(), x.library(), [3])[3]),
    "init of weights": first_steps,
    "init of a result": resumed,
    "apply": apply,
    "class_abundances": lambda x, _: fit(x).class_abundances(x.classes()),
    "material_names": material_names,
    "identify": identify,
    "smooth": lambda x, _: atom_maps(x, fx.smooth(result=fit(x), image=x.image())),
    "name_endmembers": name_endmembers,
    "cover": cover,
    "minerals": lambda x, _: fx.minerals(x.image(), x.library(), x.classes(), x.wavelengths()).fit,
    "Stepper": stepper,
    "figure": figure,
    **{f"estimators.{name}": transformer(name) for name in ("FaSUn", "SUnS", "Cover")},
    **{name: baseline(name, max_iter=10) for name in ("sunsal", "clsunsal", "s2wsu", "mua")},
    "sunaa": baseline("sunaa", n_endmembers=3, max_iter=1),
    **{name: metric(name) for name in ("rmse", "sre", "spectral_angle", "match_endmembers")},
}
SEEDS = [
    pytest.param(range(1), id="one seed"),
    pytest.param(range(1, 3), id="more seeds", marks=pytest.mark.slow),
]


@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")  # scikit-learn's
@pytest.mark.parametrize("seeds", SEEDS)
@pytest.mark.parametrize("name", CALLS)
def test_true_labels_give_the_same_answer_and_false_ones_an_error(name, seeds, tmp_path):
    call = CALLS[name]
    expected = np.asarray(call(Plain(), tmp_path), float)
    for seed in seeds:
        seed = [seed, *name.encode()]
        given = Shuffled(seed)
        assert_allclose(np.asarray(call(given, tmp_path), float), expected, atol=2e-3)

        # An axis can be seen to be false only if another argument has one of its kind.
        shared = [k for k, kind in enumerate(given.kinds) if given.kinds.count(kind) > 1]
        shared += [k for k, kind in enumerate(given.kinds) if kind == "class"]
        if name == "match_endmembers":  # it pairs the spectra itself, whatever they are called
            shared = [k for k in shared if given.kinds[k] == "band"]
        with pytest.raises(ValueError, match=r"do not match|feature names should match"):
            call(Shuffled(seed, given.pick(shared)), tmp_path)

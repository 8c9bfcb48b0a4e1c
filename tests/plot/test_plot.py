import dataclasses
import io
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import funmix_core as fx
from funmix_core import plot
from funmix_core._fasun._materials import name_materials

pytest.importorskip("matplotlib")

LIBRARY = fx.datasets.make_library(24, 30)
D = LIBRARY.spectra
ARRAYS = ("abundances", "endmembers", "weights", "rmse")


def made(shape=(6, 9), r=3, library=D, **fields):
    rng = np.random.default_rng(0)
    A, rmse = rng.dirichlet(np.ones(r), shape), rng.uniform(0.01, 0.02, shape)
    if A.size > r:
        A[(0,) * len(shape)] = rmse[(0,) * len(shape)] = np.nan
    B = np.eye(len(library))[:r]
    history = (fx.Check(5, 3.0, 1e-2), fx.Check(10, 2.0, 1e-9))
    arrays = dict(zip(ARRAYS, (A, B @ library, B, rmse), strict=True))
    return fx.Unmixing(
        **arrays, objective=2.0, n_iter=10, converged=True, history=history, **fields
    )


def as_cover(result, classes):
    A, rmse = result.abundances, result.rmse
    return fx.Cover(
        fractions=A, classes=np.array(classes), uncertainty=A / 4, brightness=rmse, rmse=rmse
    )


def converted(result, convert, **fields):
    return dataclasses.replace(result, **{k: convert(getattr(result, k)) for k in ARRAYS}, **fields)


def images(figure):
    return [image for axes in figure.axes for image in axes.images]


def pixels(figure):
    figure.savefig(buffer := io.BytesIO(), format="raw", dpi=40)
    return buffer.getvalue()


def test_maps_show_the_values_on_one_scale():
    result = made()
    shown = images(figure := plot.abundances(result, names=LIBRARY.names))
    assert [image.get_clim() for image in shown] == [(0, 1)] * 3
    assert_array_equal(np.dstack([i.get_array().filled(np.nan) for i in shown]), result.abundances)
    mean = np.nanmean(result.abundances[..., 1])
    assert figure.axes[1].get_title("left") == f"2. synthetic 1b\nmean {mean:.1%}"
    assert_array_equal(images(plot.residual(result))[0].get_array().filled(np.nan), result.rmse)


def test_convergence_shows_the_history():
    objective, stationarity = plot.convergence(made()).axes
    assert objective.lines[0].get_xydata().tolist() == [[5, 3], [10, 2]]
    assert stationarity.lines[0].get_ydata().tolist() == [1e-2, 1e-9]
    assert stationarity.get_yscale() == "log"


def test_nearest_atoms_and_gaps_in_unsorted_bands():
    library = np.array([0.5, 0.1, 0.45, 0.9])[:, None] + np.arange(12) / 1000
    centres = np.array([410, 400, 420, 430, 440, 450, 600, 700, 710, 720, 730, 740.0])
    figure = plot.endmembers(made(r=1, library=library), library, wavelengths=centres)
    endmember, first, second = figure.axes[0].lines
    expected = [400, 410, 420, 430, 440, 450, np.nan, 600, np.nan, 700, 710, 720, 730, 740]
    assert_array_equal(endmember.get_xdata(), expected)
    assert np.flatnonzero(endmember.get_markevery()).tolist() == [7]
    assert_allclose([first.get_ydata()[:2], second.get_ydata()[:2]], [[0.501, 0.5], [0.451, 0.45]])
    legend = [text.get_text() for text in figure.axes[0].get_legend().texts]
    assert legend == ["library spectrum 0", "library spectrum 2"]


def test_atoms_are_normalised_as_in_the_fit():
    result = made(library=D / np.linalg.norm(D, axis=1, keepdims=True), normalize="brightness")
    nearest = plot.endmembers(result, D).axes[0].lines[1]
    assert_allclose(nearest.get_ydata(), result.endmembers[0])


def test_names_are_no_markup():
    names = [rf"_$\nosuch{{{k}$" for k in range(len(D))]
    figure = plot.overview(made(), D, names=names, title=r"$\nosuch$")
    pixels(figure)  # would fail on the unknown command
    legends = [axes.get_legend() for axes in figure.axes if axes.get_legend()]
    assert [legend.texts[0].get_text() for legend in legends] == names[:3]


@pytest.mark.parametrize(
    ("shape", "r"), [((30, 40), 20), ((400, 9), 5), ((5, 300), 2), ((200,), 5), ((), 1)]
)
@pytest.mark.parametrize("kind", ["fit", "cover"])
def test_panels_stay_apart_and_on_the_page(shape, r, kind):
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    names = [f"Montmorillonite+Illite CM{k} fine-grained BECKb AREF, weathered" for k in range(24)]
    result = made(shape, r) if kind == "fit" else as_cover(made(shape, r), names[:r])
    figure = plot.overview(result, D, names=names, wavelengths=LIBRARY.wavelengths)
    renderer = FigureCanvasAgg(figure).get_renderer()
    boxes = [text.get_window_extent(renderer) for text in figure.texts]
    for axes in figure.axes:
        texts = (child for child in axes.get_children() if hasattr(child, "get_text"))
        boxes += [text.get_window_extent(renderer) for text in texts if text.get_text()]
        labels = filter(None, (axis.get_tightbbox(renderer) for axis in (axes.xaxis, axes.yaxis)))
        boxes.append(axes.bbox.union([axes.bbox, *labels]))
    for k, box in enumerate(boxes):
        assert figure.bbox.contains(*box.min)
        assert figure.bbox.contains(*box.max)
        assert not box.padded(-1).count_overlaps(boxes[:k])


def test_the_figures_of_cover_show_its_maps():
    result = as_cover(made(), ["$x$", "tree", "water"])
    largest, *fractions, doubt, residual = (x.get_array() for x in images(plot.overview(result)))
    assert_array_equal(np.ma.dstack(fractions).filled(np.nan), result.fractions)
    assert_array_equal(doubt.filled(np.nan), result.uncertainty.max(-1))
    assert_array_equal(residual, images(plot.residual(result))[0].get_array())
    assert len(images(plot.abundances(result))) == 3
    bluest = largest.argmax(-1) == 2
    assert_array_equal(bluest, result.fractions.argmax(-1) == 2)
    with pytest.raises(TypeError, match="needs the library"):
        plot.overview(made())


def test_unmodelled_pixels_are_black_and_counted():
    result = as_cover(made(), ["road", "tree", "water"])
    flags = np.where(np.isnan(result.rmse), np.nan, np.arange(9) == 4)
    figure = plot.overview(dataclasses.replace(result, unmodelled=flags))
    assert_array_equal(~images(figure)[0].get_array().any(-1), flags == 1)
    assert any("cannot explain 11.3%" in text.get_text() for text in figure.texts)


def test_a_list_of_pixels_gets_histograms():
    result = made((200,))
    bars = plot.abundances(result).axes[2].patches
    counts, _ = np.histogram(result.abundances[1:, 2], 40, (0, 1))
    assert [bar.get_height() for bar in bars] == counts.tolist()
    assert sum(bar.get_height() for bar in plot.residual(result).axes[0].patches) == 199


def test_large_lazy_maps_are_thinned(monkeypatch):
    da = pytest.importorskip("dask.array")
    monkeypatch.setattr("funmix_core.plot._view.MAX_PIXELS", 100)
    result = made((30, 29))
    shown = images(plot.abundances(converted(result, lambda x: da.from_array(x, 7))))
    assert_array_equal(shown[1].get_array().filled(np.nan), result.abundances[::3, ::3, 1])


def test_layout_and_array_type_change_nothing():
    torch = pytest.importorskip("torch")
    result = made(r=2)
    turned = converted(result, lambda x: torch.asarray(x).movedim(-1, 0), band_axis=0)
    turned = dataclasses.replace(turned, rmse=torch.asarray(result.rmse))
    assert pixels(plot.overview(turned, torch.asarray(D.T))) == pixels(plot.overview(result, D))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"library": D.T}, r"shape \(24, 30\)"),
        ({"library": D[::-1]}, "does not give"),
        ({"names": ["a", "b", "c"]}, "each of the 24 atoms"),
        ({"wavelengths": [400, 500]}, "30 finite numbers"),
    ],
)
def test_arguments_that_do_not_go_with_the_result(options, message):
    with pytest.raises(ValueError, match=message):
        plot.overview(made(), **{"library": D} | options)


@pytest.mark.parametrize(
    ("weights", "classes", "expected"),
    [
        ([[0, 1, 0, 0, 0], [0, 1, 0, 0, 0]], "xxyyz", ["b (1)", "b (2)"]),
        ([[0.95, 0.05, 0, 0, 0], [0, 0, 0.4, 0.6, 0]], None, ["mostly a", "d + c"]),
        ([[0.5, 0.5, 0, 0, 0], [0.1, 0.2, 0.5, 0, 0.2]], "xxyyz", ["x", "y + x + others"]),
        ([[0.2] * 5, [0] * 5], None, ["blend of 5 spectra", "shade"]),
    ],
)
def test_names_of_materials(weights, classes, expected):
    assert (
        list(map(str, name_materials(np.array(weights), list("abcde"), classes and list(classes))))
        == expected
    )


def test_optional_packages_load_late_and_pyplot_never():
    code = """
import sys
import funmix_core as fx, funmix_core._call._storage, funmix_core.cli._unmix
from funmix_core import plot
optional = {"matplotlib", "rasterio", "spectral", "scipy", "h5py", "dask", "distributed", "xarray"}
assert not optional & set(sys.modules), optional & set(sys.modules)
library = fx.datasets.make_library(8, 10).spectra
plot.overview(fx.fasun(library, library, 2), library)
assert "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("dates", [["2024-05-01", "2024-06-15", "2024-07-20"], list("abc")])
def test_every_panel_of_a_series_spans_all_dates(dates):
    whole = np.array([[0.2, 0.8], [0.5, 0.5], [0.7, 0.3]])
    clouded = np.where([[True], [False], [False]], np.nan, whole)
    figure = plot.series(dates, "ab", {"all": whole, "zone": clouded, "lost": whole * np.nan})
    assert len({axes.get_xlim() for axes in figure.axes}) == 1

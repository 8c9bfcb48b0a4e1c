import itertools
import math

import numpy as np
import pytest

import funmix_core as fx
from asv_benchmarks.benchmarks import _scenes
from asv_benchmarks.benchmarks._algorithm1 import iterates
from asv_benchmarks.harness import verdict
from asv_benchmarks.harness.cases import Case

SMALL = _scenes.Shape(pixels=300, bands=40, r=3, atoms=12)


def test_the_literal_algorithm_reaches_the_minimum_of_fasun():
    torch = pytest.importorskip("torch")
    scene = _scenes.make_scene(SMALL, "float64")
    Y, D = torch.from_numpy(scene.image.T), torch.from_numpy(scene.library.T)
    steps = list(itertools.islice(iterates(Y, D, SMALL.r), 1500))
    first, last = (float(((Y - D @ B @ A) ** 2).sum()) / 2 for A, B in (steps[0], steps[-1]))
    assert last < first / 2
    assert last == pytest.approx(fx.fasun(scene.image, scene.library, SMALL.r).objective, rel=0.02)
    for factor in steps[-1]:
        np.testing.assert_allclose(factor.sum(0), 1, atol=1e-9)
        assert factor.min() > -0.01


def test_the_tracked_objective_and_sre_are_the_librarys():
    scene = _scenes.make_scene(SMALL, "float64")
    fit = fx.fasun(scene.image, scene.library, SMALL.r)
    sre = fx.metrics.sre(scene.library_abundances(), fit.library_abundances())
    assert _scenes.sre(scene, fit.abundances, fit.weights) == pytest.approx(sre)
    assert _scenes.misfit(scene.image, fit.abundances, fit.endmembers) == pytest.approx(
        fit.objective
    )


@pytest.mark.parametrize(
    ("figure", "before", "after", "expected"),
    [
        ("time_call", 1.0, [1.4, 1.5, 1.4], "worse"),
        ("time_call", 1.0, [1.1], "same"),
        ("time_call", 1.0, [3.0, 1.6, 1.05], "same"),  # a busy machine
        ("time_call", 1.0, [0.5], "better"),
        ("time_call", 1.0, [None], "failed"),
        ("time_call", 1.0, [2.0, None], "failed"),
        ("time_call", 1.0, [math.nan], "failed"),
        ("time_call", None, [1.0], "new"),
        ("track_host_memory", 50e6, [70e6] * 3, "worse"),
        ("track_host_memory", 1e6, [3e6], "same"),
        ("track_device_memory", math.nan, [math.nan], "same"),
        ("track_iterations", 100, [130], "worse"),
        ("track_operations", 400, [420], "worse"),
        ("track_objective", 200.0, [200.01], "worse"),
        ("track_objective", 200.0, [200.0001], "same"),
        ("track_objective", 200.0, [math.nan], "failed"),
        ("track_sre", 14.2, [14.0], "worse"),
        ("track_sre", -3.0, [-3.5], "worse"),
        ("track_sre", 14.2, [15.0], "better"),
    ],
)
def test_comparison(figure, before, after, expected):
    case, runs = Case("fits.Pixels", figure, ()), iter(after)
    outcome = verdict.compare([case], lambda _: {case: before}, lambda _: {case: next(runs)})
    assert outcome[case][0] == expected
    assert (outcome[case][0] in verdict.BAD) == (expected in ("worse", "failed"))

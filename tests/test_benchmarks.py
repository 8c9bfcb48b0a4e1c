import itertools
import math
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import funmix_core as fx
from asv_benchmarks.benchmarks import _scenes, maps
from asv_benchmarks.benchmarks._algorithm1 import iterates
from asv_benchmarks.harness import scaling, verdict
from asv_benchmarks.harness.cases import Case

HOME = Path(__file__).parents[1] / "asv_benchmarks"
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


def test_the_scene_for_cover_is_shaded_and_its_tracked_error_is_the_mean_absolute_one():
    image, library, classes, fractions = _scenes.make_ground(500)
    assert np.bincount(classes).tolist() == [15] * 6
    found = fx.cover(image, library, classes)
    assert np.quantile(found.brightness, 0.1) < 0.6 < np.median(found.brightness)
    case = maps.Cover()
    case.setup(500, "numpy-cpu")
    assert case.track_error() == pytest.approx(np.abs(found.fractions - fractions).mean())
    assert case.track_error() < np.abs(1 / 6 - fractions).mean() / 2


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
        ("track_process_memory", 200e6, [300e6] * 3, "worse"),
        ("track_process_memory", 200e6, [300e6, 220e6], "same"),
        ("track_error", 0.04, [0.042], "worse"),
        ("track_error", 0.04, [0.0401], "same"),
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


def gpu_script(folder, *arguments, banner=None, capabilities="8.6", status=0):
    """Run a copy of gpu.py, with only a fake nvidia-smi on the PATH, or none."""
    (folder / "asv_benchmarks").mkdir()
    (folder / "asv_benchmarks" / "gpu.py").write_bytes((HOME / "gpu.py").read_bytes())
    if banner:
        (folder / "nvidia-smi").write_text(
            f'#!/bin/sh\nif [ $# = 0 ]; then echo "{banner}"; else echo "{capabilities}"; fi\n'
            f"exit {status}\n"
        )
        (folder / "nvidia-smi").chmod(0o755)
    # -S hides the installed packages, which a new machine does not have either.
    command = [sys.executable, "-S", folder / "asv_benchmarks" / "gpu.py", *arguments]
    env = {"PATH": str(folder), "PYTHONPATH": str(HOME), "PIP_NO_INDEX": "1"}
    return subprocess.run(command, env=env, capture_output=True, text=True)


posix = pytest.mark.skipif(os.name != "posix", reason="the fakes are shell scripts")
CUDA_12 = "torch>=2.9,<2.11", "jax[cuda12]", "cupy-cuda12x"
CUDA_13 = "torch>=2.11", "jax[cuda13]", "cupy-cuda13x"


@posix
@pytest.mark.parametrize(
    ("banner", "capabilities", "expected"),
    [
        ("| Driver Version: 550.54.15   CUDA Version: 12.4 |", "8.6", CUDA_12),
        ("| Driver Version: 580.65.06   CUDA Version: 13.0 |", "12.0", CUDA_13),
        ("| Driver Version: 580.65.06   CUDA Version: 13.0 |", "8.6\n7.0", CUDA_12),
        ("| CUDA UMD Version: 14.1 |", "9.0", CUDA_13),
    ],
)
def test_the_packages_fit_the_driver_and_the_gpu(tmp_path, banner, capabilities, expected):
    done = gpu_script(tmp_path, "--dry-run", banner=banner, capabilities=capabilities)
    assert done.returncode == 0, done.stderr
    assert [name for name in CUDA_12 + CUDA_13 if name in done.stdout] == list(expected)


@posix
@pytest.mark.parametrize(
    ("fake", "reason"),
    [
        ({}, "not on the PATH"),
        ({"banner": "No devices were found", "status": 6}, "No devices were found"),
        ({"banner": "CUDA Version: N/A"}, "no CUDA version"),
        ({"banner": "CUDA Version: 11.8"}, "CUDA 11.8"),
        ({"banner": "CUDA Version: 12.4", "capabilities": ""}, "lists no GPU"),
    ],
)
def test_without_a_gpu_nothing_is_installed(tmp_path, fake, reason):
    done = gpu_script(tmp_path, **fake)
    assert done.returncode == 1
    assert "No usable NVIDIA GPU" in done.stderr
    assert reason in done.stderr
    assert {path.name for path in tmp_path.iterdir()} <= {"asv_benchmarks", "nvidia-smi"}


def test_a_backend_that_cannot_be_installed_or_opened_is_reported(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(HOME)
    from asv_benchmarks import gpu

    def succeeds(*command):
        return "jax-build" not in command and not ("check" in command and "cupy" in command)

    monkeypatch.setattr(gpu, "succeeds", succeeds)
    packages = {name: f"{name}-build" for name in ("torch", "jax", "cupy")}
    places, (jax, cupy) = gpu.prepare(tmp_path, packages, "cuda")
    assert places == ["torch-cuda"]
    assert "`jax-build` could not be installed" in jax
    assert "`funmix check --backend cupy --device cuda` failed" in cupy


def test_a_cpu_run_is_labelled_and_keeps_its_faults(tmp_path):
    pytest.importorskip("matplotlib")
    places = ["numpy-cpu", "torch-cpu", "jax-cpu"]
    suite = SimpleNamespace(places=places, absent=[], machine={"cpu": "A chip", "num_cpu": 4})
    cases = [Case("fits.Pixels", "time_call", (("pixels", 1000), ("place", p))) for p in places]
    scaling.write(dict(zip(cases, [2.0, 0.5, None], strict=True)), suite, tmp_path, ["A note."])
    page = (tmp_path / "scaling.md").read_text(encoding="utf-8")
    assert page.startswith("# CPU run")
    assert "| 1,000 | 2.00 s | 0.500 s (4.00×) | not measured |" in page
    assert all(text in page for text in ("A chip", "- A note.", f"`{cases[2]}` failed"))
    assert (tmp_path / "scaling.png").exists()

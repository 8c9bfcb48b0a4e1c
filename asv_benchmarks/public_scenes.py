"""Measure `fasun` on the paper's simulated scenes and on three real ones, and print Markdown.

    python asv_benchmarks/public_scenes.py [speed] [minima]

It needs PyTorch and the ``datasets`` extra, and fetches the public data. Each part takes a few
minutes. The asv suite does not use these scenes, so that it needs no data.
"""

import itertools
import statistics
import sys
import time
import timeit
import warnings

import numpy as np
import torch
from benchmarks._algorithm1 import iterates
from benchmarks.steps import count_call_operations
from harness.table import PAPER_ITERATIONS

import funmix_core as fx
from funmix_core.cli._reproduce._plan import Case
from funmix_core.cli._reproduce._scenes import Source

SIMULATED = (
    Case("dc1"),
    Case("dc2"),
    *(Case("mixed", purity=purity) for purity in (0.7, 0.85, 1.0)),
    Case("large", purity=0.85),
)
REAL = fx.datasets.fetch_samson, fx.datasets.fetch_jasper_ridge, fx.datasets.fetch_cuprite
TIMED_ITERATIONS = 30  # of Algorithm 1, all of whose iterations cost the same
ORDERS = 6  # of the pixels, each of which gives a run of its own
NEAR = 0.003  # the relative distance from the best objective that counts as reaching it


def arrays(scene):
    """Return a scene's pixels (n, p) and library (m, p) in float32."""
    pixels = scene.image.reshape(-1, scene.library.shape[1])
    return [np.ascontiguousarray(x, "float32") for x in (pixels, scene.library)]


def algorithm1_seconds(Y, D, r):
    steps = iterates(*(torch.tensor(x.T).contiguous() for x in (Y, D)), r)
    laps = [time.perf_counter() for _ in itertools.islice(steps, TIMED_ITERATIONS)]
    return PAPER_ITERATIONS * float(np.median(np.diff(laps)))


def best_seconds(*arguments, **options):
    return min(timeit.repeat(lambda: fx.fasun(*arguments, **options), number=1, repeat=3))


def print_row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def speed():
    source = Source(None, quick=False, fetch=True)
    scenes = [(case.label, source.scene(case)) for case in SIMULATED]
    scenes += [(scene.title, scene) for scene in (fetch() for fetch in REAL)]
    print_row("Scene", "Pixels", "r", "Gap", "Time", "Iterations", "Speed-up", "Operations")
    print_row(*["---"] * 8)
    speedups = []
    for title, scene in scenes:
        Y, D = arrays(scene)
        r = scene.n_endmembers
        result = fx.fasun(Y, D, r)
        seconds = best_seconds(Y, D, r)
        speedups.append(algorithm1_seconds(Y, D, r) / seconds)
        residuals = Y - result.abundances.astype(float) @ (result.weights.astype(float) @ D)
        best = fx.fasun(Y, D, r, dtype="float64", n_init=8).objective
        print_row(
            title,
            f"{len(Y):,}",
            r,
            f"{np.sum(residuals**2) / 2 / best - 1:.0e}",
            f"{seconds:.2f} s",
            result.n_iter,
            f"{speedups[-1]:,.0f}×",
            f"{count_call_operations(Y, D, r):,}",
        )
    print(f"\nThe geometric mean of the speed-up is {statistics.geometric_mean(speedups):,.0f}×.")

    # On so small a scene, nearly all the time is the host's cost of issuing the operations.
    Y, D = arrays(source.scene(SIMULATED[0]))
    Y, D = Y[::100].copy(), D[:20].copy()
    each = best_seconds(Y, D, 5, backend="torch") / count_call_operations(Y, D, 5)
    print(f"PyTorch takes {1e6 * each:.1f} µs for each operation on a tiny scene.\n")


def minima():
    gaps = {1: [], 4: []}
    for fetch, r in itertools.product(REAL, (6, 8, 10, 14)):
        Y, D = arrays(fetch())
        images = [np.random.default_rng(seed).permutation(Y) for seed in range(ORDERS)]
        found = {k: [fx.fasun(x, D, r, n_init=k).objective for x in images] for k in gaps}
        for k, objectives in found.items():
            gaps[k].extend(np.array(objectives) / np.min(list(found.values())) - 1)
    print_row("`n_init`", f"Runs within {NEAR:.1%} of the best", "The worst is above it by")
    print_row(*["---"] * 3)
    for k, each in gaps.items():
        print_row(k, f"{np.sum(np.array(each) < NEAR)} of {len(each)}", f"{max(each):.1%}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", fx.DataWarning)
    parts = {"speed": speed, "minima": minima}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"Cannot measure {', '.join(unknown)}; choose among {', '.join(parts)}.")
    for name in sys.argv[1:] or parts:
        parts[name]()

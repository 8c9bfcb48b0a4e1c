"""How many endmembers a sample of a scene calls for.

This is worked out on the host, so that every backend gets the same number, and none has to compile
for each number that is tried.
"""

from __future__ import annotations

import math

import numpy as np

from funmix_backends import get_backend
from funmix_core._fasun._task import Task
from funmix_core.solvers.accelerated import Accelerated
from funmix_core.solvers.driver import Run
from funmix_core.solvers.problem import make_problem
from funmix_core.solvers.search import Search

# Unless a reason is given, these were chosen by trial on simulated and real scenes.
_EIGENVALUE_PIXELS = 8000
_FITTED_PIXELS = 2000
_FIT_ITERATIONS = 40  # the fits need only be good enough to compare
_FIT_TOL = 1e-4
_OBJECTIVE_FLOOR = 1e-7  # times the objective at E = 0; it stands for rounding in float32
_MOST_ENDMEMBERS = 20  # a fit of more takes long, and real scenes cannot support them
_NOISE_MARGIN = 1.25  # the factor by which a fit may exceed the noise that it should be left with
_FLOOR_MARGIN = 100  # and the multiple of the floor by which it may
_LEAST_FACTOR = 1.3  # by which an endmember must lower the objective of a real scene
_LOOK_AHEAD = 2  # endmembers that are tried past the last one that did
_FEW_BANDS = 48  # up to which the signal distorts a band's noise, as a regression estimates it
_LARGEST_NOISE = 0.04  # over the pixels' level, where nothing else tells; 30 dB would be 0.032
_PIXELS_PER_BAND = 4  # with fewer, estimating each band's noise adds more spread than it removes
_FACTOR_ITERATIONS = 30
_HYSIME_FLOOR = 1e-5  # times the mean power of a band, added to its noise, for scenes without any
_TRACY_WIDOM_WIDTHS = 4  # above the edge, which white noise very seldom passes
_LEAKAGE = 1.03  # strong components leak into the bands' noise estimates, and widen the spectrum
_CHUNK = 8192  # pixels that are converted to float64 at a time


def choose(task: Task) -> tuple[int, str]:
    """Return a number of endmembers, and a sentence that says why.

    If the pixels vary in few directions above white noise, and the library can fit those, then they
    give the number: a faint material counts, though it lowers the objective little. Real materials
    vary in many directions. For them it is the last number that lowers the objective steeply.
    """
    scene = task.scene
    host = get_backend("numpy")
    sample = scene.load(scene.sample(task.statistics, _EIGENVALUE_PIXELS).Y)
    Y = np.array(scene.backend.to_numpy(sample), float)
    n, p = Y.shape
    few = Y[:_FITTED_PIXELS]
    D = np.array(scene.backend.to_numpy(task.D), float)
    if task.sparsity is not None:  # the endmembers of SUnS may be darker or brighter than the atoms
        D = np.concatenate([2 * D, D[:1] * 0])
    most = min(_MOST_ENDMEMBERS, task.D.shape[0], p + 1, n)

    with host.scope("float64"):
        problem = make_problem(host, few, np.ones(len(few)), D, None, 0.0)
        floor = _OBJECTIVE_FLOOR * float(problem.value_at_zero) + 1e-20
        largest_noise = _LARGEST_NOISE**2 * float(np.mean(few**2) / problem.scale**2) / 2

        def fit(r: int, B: np.ndarray | None) -> tuple[np.ndarray, float]:
            search = Search(host, problem, Run(_FIT_ITERATIONS, _FIT_TOL), 1.0)
            outcome = search.minimise(Accelerated(), r, B)
            return outcome.state.B, outcome.objective + floor

        if n > p + 1 and (r := dimension(Y.astype(scene.dtype))) <= most:
            noise = np.linalg.svdvals(problem.Y - problem.Y.mean(axis=0))[r - 1 :]
            _, objective = fit(r, None)
            if objective <= _NOISE_MARGIN * noise @ noise / (2 * len(few)) + _FLOOR_MARGIN * floor:
                caveat = "; with so few bands, only its size tells noise from a material" * (r >= p)
                return r, (
                    f"{r} endmembers: the pixels vary in {r - 1} directions above their noise, and "
                    f"the library fits those{caveat}"
                )

        B, previous = fit(1, None)
        chosen = 1
        factors = []
        while len(B) < min(most, chosen + _LOOK_AHEAD):
            B, objective = fit(len(B) + 1, B)
            # An endmember also takes up one of the directions of noise that are left. With the
            # last of them the objective falls to nothing, and only its size before that tells.
            left = p + 1 - len(B)
            factor = previous / (objective if left else max(objective, largest_noise))
            factors.append(factor * max(left / (left + 1), 0.5))
            previous = objective
            if factors[-1] >= _LEAST_FACTOR:
                chosen = len(B)
    listed = ", ".join(f"{r}: {factor:.2f}" for r, factor in enumerate(factors, 2))
    return chosen, (
        f"{chosen} endmembers: the last number that clearly improves the fit. That means lowering "
        f"the objective by a factor of at least {_LEAST_FACTOR}, after allowing for noise "
        f"({listed or 'no more are possible'})"
    )


def dimension(Y: np.ndarray, *, hysime: bool = False) -> int:
    """Return one more than the number of directions in which the pixels Y (n, p) hold a signal."""
    eps = float(np.finfo(Y.dtype).eps)
    mean = Y[0] + (Y - Y[0]).mean(axis=0, dtype=float)  # exact for a constant band
    parts = (part - mean for part in np.array_split(Y, len(Y) // _CHUNK + 1))
    covariance = sum(part.T @ part for part in parts) / len(Y)
    rounding = max(eps, 1e-13) * np.trace(covariance) + eps**2 * (mean @ mean)
    varying = np.diag(covariance) > rounding / len(mean)
    if varying.sum() < 2:
        return 1 + int(varying.sum())
    mean = mean[varying]
    covariance = covariance[np.ix_(varying, varying)]
    covariance = covariance + rounding * np.eye(len(mean))
    if hysime:
        return _hysime(covariance + np.outer(mean, mean))
    return _signal_directions(covariance, len(Y), _LARGEST_NOISE**2 * np.mean(mean**2)) + 1


def _hysime(R: np.ndarray) -> int:
    """Count the directions whose power exceeds twice that of their noise.

    A band's noise is its residual from a regression on the other bands, and one inverse of the
    correlation matrix R (p, p) holds all those regressions.
    """
    P = np.linalg.inv(R)
    predict = np.eye(len(R)) - P / np.diag(P)
    signal = predict.T @ R @ predict
    noise = 1 / np.diag(P) + _HYSIME_FLOOR * np.trace(signal) / len(R)
    U = np.linalg.eigh(signal)[1]
    return max(1, int(np.sum(np.sum(U * (R @ U), axis=0) > 2 * (noise @ U**2))))


def _signal_directions(C: np.ndarray, n: int, largest_noise: float) -> int:
    """Count the eigenvalues of the covariance C (p, p) of n pixels that noise cannot explain.

    The noise may be white, or have its own level in each band. The last eigenvalue has none to be
    compared with, and the two of two bands can be equal by chance. So these count whenever they
    exceed the variance `largest_noise`.
    """
    p = len(C)
    noise = 1 / np.diag(np.linalg.inv(C))
    plain = np.linalg.eigvalsh(C)[::-1]
    whitened = np.linalg.eigvalsh(_whiten(C, noise))[::-1] if n > _PIXELS_PER_BAND * p else plain
    for k in range(p):
        if (k == p - 1 or p == 2) and plain[k] > largest_noise:
            continue
        if _is_white(plain[k:], n):
            return k
        if (p - k) ** 2 <= p + k:  # Ledermann's bound: p levels of noise would explain any C
            continue
        if n > _PIXELS_PER_BAND * p and p <= _FEW_BANDS:
            whitened = _factor_analysis(C, noise, k)
        if _is_white(whitened[k:], n):
            return k
    return p


def _whiten(C: np.ndarray, noise: np.ndarray) -> np.ndarray:
    return C / np.sqrt(np.outer(noise, noise))


def _factor_analysis(C: np.ndarray, noise: np.ndarray, k: int) -> np.ndarray:
    """Return the falling eigenvalues (p,) of C, whitened by the noise that k directions leave.

    The most likely `noise` (p,) gives each band its due share of the other directions' variance.
    """
    for _ in range(_FACTOR_ITERATIONS):
        values, axes = np.linalg.eigh(_whiten(C, noise))
        shares = axes[:, : len(C) - k] ** 2 + 1e-12
        noise = noise * (shares @ values[: len(C) - k]) / shares.sum(axis=1)
    return values[::-1]


def _is_white(values: np.ndarray, n: int) -> bool:
    """Tell whether white noise in n pixels explains these falling eigenvalues.

    Its largest has the Marchenko-Pastur edge as its centre, and the Tracy-Widom width.
    """
    a = math.sqrt(n - 1)
    b = math.sqrt(len(values))
    width = (a + b) * (1 / a + 1 / b) ** (1 / 3)
    edge = ((a + b) ** 2 + _TRACY_WIDOM_WIDTHS * width) / (n - 1)
    return bool(values[0] < _LEAKAGE * edge * values.mean())

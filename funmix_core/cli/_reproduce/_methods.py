"""The methods with their settings for each case, and the measurement of one run."""

import time
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from funmix_core import (
    ConvergenceWarning,
    Unmixing,
    baselines,
    datasets,
    fasun,
    identify,
    metrics,
    smooth,
    suns,
)
from funmix_core.cli._reproduce._plan import Case
from funmix_core.datasets import SyntheticScene

NAMES = ("sunsal", "clsunsal", "mua", "s2wsu", "suncnn", "sunaa", "suns", "fasun", "smooth")


class _Weights(NamedTuple):
    sunsal: float  # and clsunsal
    s2wsu: float
    coarse: float  # the rest are mua's
    fine: float
    pull: float  # for an image of unit mean square


# From the demonstrations of Borsoi et al., to which the paper refers. They have none for s2wsu at
# 40 dB, which keeps its weight for 30 dB, nor for the mixed scenes, which take those of DC2.
_WEIGHTS = {
    ("dc1", 20): _Weights(0.7, 0.1, 0.03, 0.1, 30),
    ("dc1", 30): _Weights(0.1, 0.005, 0.007, 0.05, 10),
    ("dc1", 40): _Weights(0.01, 0.005, 0.001, 0.01, 10),
    ("dc2", 20): _Weights(0.1, 0.01, 0.007, 0.1, 10),
    ("dc2", 30): _Weights(0.01, 0.01, 0.003, 0.03, 3),
    ("dc2", 40): _Weights(0.005, 0.01, 0.001, 0.005, 0.3),
}


def _smoothed(image: np.ndarray, library: np.ndarray, **options: Any) -> Unmixing:
    """Run `fasun`, `identify` and `smooth`."""
    place = {name: options[name] for name in ("backend", "device")}
    return smooth(
        image, identify(image, library, fasun(image, library, **options), **place), **place
    )


class Result(NamedTuple):
    """What one run gave."""

    sre: float
    seconds: float
    converged: bool
    pixels: int
    atoms: int


@dataclass(frozen=True)
class Runner:
    """Runs the methods in one place and precision."""

    backend: str
    device: str | None
    dtype: str
    quick: bool

    def warm_up(self, method: str) -> None:
        """Do a tiny run, so that a missing package shows at once and no import is timed."""
        library = datasets.make_library(8, 8).spectra
        self.measure(method, Case("dc1"), datasets.make_fields(library, size=4, n_endmembers=2), 1)

    def measure(
        self, method: str, case: Case, scene: SyntheticScene, max_iter: int | None = None
    ) -> Result:
        """Unmix a scene. The time includes moving the arrays to the backend and back."""
        own: dict[str, Any] = {"fasun": fasun, "suns": suns, "smooth": _smoothed}
        function = own.get(method) or getattr(baselines, method)
        image, settings = scene.image.astype(self.dtype), self._settings(method, case, scene)
        settings |= {} if max_iter is None else {"max_iter": max_iter}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ConvergenceWarning)
            start = time.perf_counter()
            found = function(image, scene.library, **settings)
            seconds = time.perf_counter() - start
        others = [w for w in caught if not issubclass(w.category, ConvergenceWarning)]
        for other in others:
            warnings.warn(other.message, stacklevel=1)
        found = found.library_abundances() if isinstance(found, Unmixing) else found
        sre, pixels = metrics.sre(scene.library_abundances(), found), image[..., 0].size
        return Result(sre, seconds, len(others) == len(caught), pixels, len(scene.library))

    def _settings(self, method: str, case: Case, scene: SyntheticScene) -> dict[str, Any]:
        weights, r = _WEIGHTS["dc1" if case.scene == "dc1" else "dc2", case.snr], scene.n_endmembers
        own: dict[str, dict[str, Any]] = {
            "sunsal": {"sparsity": weights.sunsal},
            "clsunsal": {"sparsity": weights.sunsal},
            "mua": {
                "sparsity": weights.fine,
                "coarse_sparsity": weights.coarse,
                "pull": weights.pull * float(np.mean(scene.image**2)),
                "n_superpixels": 25 if self.quick else 200,
            },
            "s2wsu": {"sparsity": weights.s2wsu},
            "suncnn": {
                "seed": case.seed,
                "max_iter": 500 if self.quick else None,
                "backend": "torch",
            },
            "sunaa": {"n_endmembers": r, "max_iter": 100 if self.quick else 500},
            "suns": {"n_endmembers": r, "sparsity": 0.01},
            "fasun": {"n_endmembers": r},
            "smooth": {"n_endmembers": r},
        }
        return {"backend": self.backend, "device": self.device, **own[method]}

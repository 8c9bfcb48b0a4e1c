"""Which scenes the experiments need."""

from collections.abc import Sequence
from typing import NamedTuple

EXPERIMENTS = ("dc1", "dc2", "purity", "timing")
SNRS = (20, 30, 40)
PURITIES = (0.7, 0.85, 1.0)


class Case(NamedTuple):
    """One simulated image."""

    scene: str  # "dc1", "dc2", "mixed", or "large": mixed, with nine times the pixels
    snr: int = 30
    purity: float | None = None
    seed: int = 0

    @property
    def level(self) -> str:
        """What varies within the case's experiment."""
        return f"{self.snr} dB" if self.purity is None else f"purity {self.purity:g}"

    @property
    def title(self) -> str:
        """The name of the scene."""
        return self.scene.upper() if self.purity is None else self.scene.capitalize()

    @property
    def label(self) -> str:
        """The name of the case's row in a table."""
        return f"{self.title}, {self.level}"


class Plan(NamedTuple):
    """The rows of the two tables."""

    accuracy: list[list[Case]]  # in each row, one case for each seed
    timing: list[Case]

    @property
    def cases(self) -> list[Case]:
        """Every case once."""
        return list(dict.fromkeys([*(case for row in self.accuracy for case in row), *self.timing]))


def make(
    experiments: Sequence[str], snrs: Sequence[int], purities: Sequence[float], seeds: int
) -> Plan:
    """Return the plan for some of the experiments, at some of their levels."""
    rows = [Case(dc, snr) for dc in ("dc1", "dc2") if dc in experiments for snr in sorted({*snrs})]
    if "purity" in experiments:
        rows += [Case("mixed", purity=purity) for purity in sorted({*purities})]
    timed = [Case("dc1"), Case("dc2"), Case("mixed", purity=0.85), Case("large", purity=0.85)]
    return Plan(
        [[row._replace(seed=seed) for seed in range(seeds)] for row in rows],
        timed if "timing" in experiments else [],
    )

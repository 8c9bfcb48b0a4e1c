"""One figure at one point of a benchmark's grid, and the sets of them that the commands run."""

from typing import NamedTuple

REFERENCES = ("literal.", "abundances.Spams")
"""Benchmarks that run none of the library's solvers."""


class Case(NamedTuple):
    benchmark: str  # such as "fits.Pixels"
    figure: str  # such as "time_call"
    axes: tuple  # pairs of name and value

    def __str__(self):
        """The name that asv matches patterns against."""
        return f"{self.benchmark}.{self.figure}({', '.join(repr(v) for _, v in self.axes)})"

    def get(self, axis, default=None):
        return dict(self.axes).get(axis, default)


def pick(cases, benchmark="", **axes):
    """Return the cases whose name starts with `benchmark` and whose axes have the given values.

    A list allows several values. An axis that a benchmark lacks excludes nothing.
    """
    allowed = {axis: value if isinstance(value, list) else [value] for axis, value in axes.items()}
    return [
        case
        for case in cases
        if f"{case.benchmark}.{case.figure}".startswith(benchmark)
        and all(value in allowed.get(axis, [value]) for axis, value in case.axes)
    ]


def smoke(cases):
    """Every benchmark at its first point, every kernel and method, and every backend.

    A tracked figure makes the call already, so a benchmark that has one is not timed as well.
    """
    first, tracked = {}, {case.benchmark for case in cases if case.figure != "time_call"}
    for case in cases:
        if case.figure == "time_call" and case.benchmark in tracked:
            continue
        variants = [axis for axis in case.axes if axis[0] in ("kernel", "method", "solver")]
        first.setdefault((case.benchmark, case.figure, *variants[:1]), case)
    every_backend = pick(cases, "abundances.Fcls", pixels=1_000, dtype="float32", r=4)
    return [*first.values(), *every_backend]


def quick(cases):
    """Each benchmark on NumPy at a moderate size, and the main calls on every backend."""
    moderate = {"pixels": 10_000, "atoms": 498, "size": 25, "dtype": "float32", "r": 6}
    on_numpy = pick(cases, place="numpy-cpu")
    return [
        *pick(on_numpy, shape=["dc1", "dc2", "houston"], **moderate),
        *pick(on_numpy, "fits.Pixels", pixels=[1_000, 90_000], method="fasun"),
        *pick(on_numpy, "abundances", pixels=90_000, dtype="float64"),
        *pick(on_numpy, "large.Dask", pixels=90_000),
        *pick(cases, "fits.Pixels", method="fasun", **moderate),
        *pick(cases, "abundances.Fcls", **moderate),
        *pick(cases, "literal.LiteralPixels", **moderate),
        *pick(cases, "baselines.Suncnn", size=25),
    ]

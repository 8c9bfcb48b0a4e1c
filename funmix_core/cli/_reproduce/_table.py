"""The results as Markdown."""

import numpy as np

from funmix_core.cli._reproduce._methods import Result
from funmix_core.cli._reproduce._plan import Plan
from funmix_core.cli._reproduce._store import Store


def render(plan: Plan, methods: list[str], store: Store, about: str) -> str:
    """Return the accuracy table and the timing table, as far as the plan has them."""
    parts = ["# Comparison of methods", f"On {about}."]
    if plan.accuracy:
        seeds = len(plan.accuracy[0])
        rows = [
            [row[0].label, *_accuracies([store.results(row, method) for method in methods])]
            for row in plan.accuracy
        ]
        over = "one seed" if seeds == 1 else f"mean and standard deviation over {seeds} seeds"
        parts += [f"## SRE in dB, {over}", _grid(["Scene", *methods], rows)]
    if plan.timing:
        rows = []
        for case in plan.timing:
            runs = [store.results([case], method)[0] for method in methods]
            times = [f"{run.seconds:.2f}{_mark([run])}" for run in runs]
            rows.append([case.label, str(runs[0].pixels), str(runs[0].atoms), *times])
        parts += [
            "## Time in seconds, one run",
            _grid(["Scene", "Pixels", "Library spectra", *methods], rows),
        ]
    if any(_mark(store.results(plan.cases, method)) for method in methods):
        parts.append("(!) A run used up its iterations before it converged.")
    return "\n\n".join(parts) + "\n"


def _accuracies(by_method: list[list[Result]]) -> list[str]:
    """Return a row's cells, with the best in bold."""
    scores = np.array([[run.sre for run in runs] for runs in by_method])
    means, cells = scores.mean(axis=1).round(1), []
    for mean, values, runs in zip(means, scores, by_method, strict=True):
        cell = f"**{mean:.1f}**" if mean == means.max() else f"{mean:.1f}"
        cells.append(cell + (f" ± {values.std(ddof=1):.1f}" if len(runs) > 1 else "") + _mark(runs))
    return cells


def _mark(runs: list[Result]) -> str:
    return "" if all(run.converged for run in runs) else " (!)"


def _grid(header: list[str], rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = [header, ["-" * width for width in widths], *rows]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)

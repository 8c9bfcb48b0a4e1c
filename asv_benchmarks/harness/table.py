"""Markdown tables of speed and memory on generated scenes."""

import math
import os
import shutil
import statistics
import subprocess

from .cases import pick

PAPER_ITERATIONS = 10_000
NAMES = {"numpy": "NumPy", "torch": "PyTorch", "jax": "JAX", "cupy": "CuPy"}
MISSING = "not measured"


def profile(cases):
    return [
        *pick(cases, "fits.PaperShapes"),
        *pick(cases, "literal.LiteralShapes"),
        *pick(
            cases, "steps.Step", solver="paper", pixels=90_000, dtype="float32", place="numpy-cpu"
        ),
        *pick(cases, "abundances", pixels=90_000, dtype="float64", place="numpy-cpu"),
        *pick(cases, "large.InMemory", pixels=[90_000, 900_000], place="numpy-cpu"),
    ]


def lookup(values, benchmark, **axes):
    """Return the one value with this name and these axes, or NaN if it was not measured."""
    (value,) = [values[case] for case in pick(values, benchmark, **axes)] or [math.nan]
    return value


def title(place):
    backend, device = place.split("-")
    return f"{NAMES[backend]}, {'CPU' if device == 'cpu' else 'GPU'}"


def hardware(suite):
    text = f"{suite.machine['cpu']}, {suite.machine['num_cpu']} cores"
    if any(place.endswith("cuda") for place in suite.places) and shutil.which("nvidia-smi"):
        query = ["nvidia-smi", "--query-gpu=name", "--format=csv,noheader"]
        names = subprocess.run(query, capture_output=True, text=True, check=False).stdout
        text = ", ".join([text, *dict.fromkeys(names.splitlines())])
    if threads := os.environ.get("OMP_NUM_THREADS"):
        text += f", OMP_NUM_THREADS={threads}"
    if suite.absent:
        text += f". Not measured: {'; '.join(map(title, suite.absent))}"
    return text + "."


def number(value, unit=""):
    """Three significant digits, with no exponent."""
    if math.isnan(value):
        return MISSING
    return f"{value:,.{max(0, 2 - math.floor(math.log10(value))) if value > 0 else 0}f}{unit}"


def whole(value):
    return MISSING if math.isnan(value) else f"{value:,.0f}"


def section(heading, note, header, rows):
    lines = ["| " + " | ".join(row) + " |" for row in (header, ["---"] * len(header), *rows)]
    return "\n".join([f"### {heading}", "", note, "", *lines])


def literal_iteration(values, shape, place):
    """Seconds for an iteration of Algorithm 1 on the same kind of device as `place`."""
    device = place.split("-")[1]
    return lookup(values, "literal.LiteralShapes.time", shape=shape, place=f"torch-{device}")


def shapes(values, suite):
    names = dict.fromkeys(case.get("shape") for case in pick(values, "fits.PaperShapes"))
    rows, gains = [], {place: [] for place in suite.places}
    for shape in names:
        for place in suite.places:
            seconds, iterations, sre = (
                lookup(values, f"fits.PaperShapes.{figure}", shape=shape, place=place)
                for figure in ("time", "track_iterations", "track_sre")
            )
            literal = literal_iteration(values, shape, place)
            fewer, cheaper = PAPER_ITERATIONS / iterations, literal / (seconds / iterations)
            gains[place].append(fewer * cheaper)
            ours = (
                number(seconds, " s"),
                whole(iterations),
                number(1e3 * seconds / iterations, " ms"),
            )
            ratios = (number(ratio, "×") for ratio in (fewer * cheaper, fewer, cheaper))
            baseline = number(PAPER_ITERATIONS * literal, " s")
            quality = MISSING if math.isnan(sre) else f"{sre:.1f} dB"
            rows.append([shape, title(place), *ours, quality, baseline, *ratios])
    rows += [["all", title(place), MISSING, *[""] * 7] for place in suite.absent]
    header = ["Shape", "Backend", "Time", "Iterations", "Per iteration", "SRE", "Algorithm 1"]
    header += ["Speed-up", "From fewer iterations", "From cheaper ones"]
    note = (
        "Generated scenes in float32. Algorithm 1 is the printed one in PyTorch on the same kind "
        f"of device, for {PAPER_ITERATIONS:,} iterations, scaled up from a few. Our time per "
        "iteration is the whole call over its iterations, which on large scenes use a sample."
    )
    means = "; ".join(
        f"{title(place)} {number(statistics.geometric_mean(found), '×')}"
        for place, found in gains.items()
        if found
    )
    table = section("`fasun` on the paper's shapes", note, header, rows)
    return f"{table}\n\nGeometric mean of the speed-up: {means or MISSING}."


def compilation(values, suite):
    rows = [
        [case.get("shape"), title(case.get("place")), number(values[case], " s")]
        for case in pick(values, "fits.PaperShapes.track_compile", place=["jax-cpu", "jax-cuda"])
    ]
    note = "The first `fasun` call in a process, less the second."
    rows = rows or [["all", "JAX", MISSING]]
    return section("JAX's compile time", note, ["Shape", "Backend", "Compile time"], rows)


def paper_solver(values, suite):
    ours = lookup(values, "steps.Step.time")
    literal = literal_iteration(values, "mixed90k", "numpy-cpu")
    times = (number(1e3 * seconds, " ms") for seconds in (ours, literal))
    rows = [[title("numpy-cpu"), *times, number(literal / ours, "×")]]
    header = ["Backend", '`solver="paper"`', "Algorithm 1", "Speed-up"]
    return section("The paper's solver", "One iteration on mixed90k, in float32.", header, rows)


def abundances(values, suite):
    rows = []
    for r in dict.fromkeys(case.get("r") for case in pick(values, "abundances")):
        ours, theirs, objective, reference = (
            lookup(values, f"abundances.{solver}.{figure}", r=r)
            for figure in ("time", "track_objective")
            for solver in ("Fcls", "Spams")
        )
        excess = (objective - reference) / reference
        times = number(ours, " s"), number(theirs, " s"), number(theirs / ours, "×")
        rows.append([str(r), *times, MISSING if math.isnan(excess) else f"{excess:+.0e}"])
    header = ["Endmembers", "`fcls`", "SPAMS", "Speed-up", "Relative excess in the objective"]
    note = "90,000 pixels in float64 on NumPy, input checks included, against `decompSimplex`."
    return section("`fcls` against SPAMS", note, header, rows)


def growth(values, suite):
    rows, least = [], lookup(values, "large.InMemory.time", pixels=90_000)
    for pixels in (90_000, 900_000):
        seconds = lookup(values, "large.InMemory.time", pixels=pixels)
        memory = lookup(values, "large.InMemory.track_host_memory", pixels=pixels)
        times = number(seconds, " s"), number(seconds / least, "×")
        sizes = number(memory / 1e6, " MB"), number(100 * memory / (pixels * 224 * 4), "%")
        rows.append([f"{pixels:,}", *times, *sizes])
    header = ["Pixels", "Time", "Over 90,000", "Peak beyond the input", "Of the image"]
    note = "`fasun` on NumPy in float32, with 224 bands, 6 endmembers and 498 atoms."
    return section("Ten times the pixels", note, header, rows)


def markdown(values, suite):
    parts = (
        part(values, suite) for part in (shapes, compilation, paper_solver, abundances, growth)
    )
    return "\n\n".join([hardware(suite), *parts])

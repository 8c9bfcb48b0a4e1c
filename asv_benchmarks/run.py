"""Run the asv benchmarks in the current environment. See docs/benchmarks.md."""

import argparse
import os
import sys
from collections import Counter
from functools import partial
from pathlib import Path

from harness import cases, plot, scaling, table, verdict
from harness.suite import HOME, ROOT, Suite, asv, clean_head, exported, resolve


def measure(args, profile, *, smoke=False):
    """Run a profile on the working tree, and exit if any benchmark fails."""
    suite = Suite(args.places, args.bench)
    if smoke:
        os.environ["FUNMIX_BENCH_SMOKE"] = "1"
    values = suite.measure(suite.select(profile), ROOT, None if smoke else clean_head(), once=smoke)
    if failed := [str(case) for case, value in values.items() if value is None]:
        sys.exit("Failed:\n  " + "\n  ".join(failed))
    return values, suite


def check(args):
    """Run `asv check`."""
    sys.exit(asv("check", "--python=same"))


def smoke(args):
    """Run every benchmark once, on a tiny scene."""
    measure(args, cases.smoke, smoke=True)


def quick(args):
    """Measure a selection."""
    measure(args, cases.quick)


def full(args):
    """Measure every case."""
    measure(args, list)


def compare(args):
    """Measure two commits, and fail on a regression."""
    old, new = resolve(args.before), resolve(args.after) if args.after else None
    suite = Suite(args.places, args.bench)
    chosen = suite.select(list if args.full else cases.quick)
    chosen = [case for case in chosen if not case.benchmark.startswith(cases.REFERENCES)]
    if not chosen:
        sys.exit("the selection holds only references, which no commit changes")
    with exported(old) as old_source, exported(new) as new_source:
        outcome = verdict.compare(
            chosen,
            partial(suite.measure, source=old_source, commit=old, fastest=True),
            partial(suite.measure, source=new_source, commit=new, fastest=True),
        )
    print(f"\n{'':7}{old[:8]:>14}{new[:8] if new else 'working tree':>14}")
    for case, (name, *pair) in outcome.items():
        if name != "same":
            before, after = ("failed" if value is None else f"{value:.7g}" for value in pair)
            print(f"{name:7}{before:>14}{after:>14}  {case}")
    counts = Counter(name for name, _, _ in outcome.values())
    print(", ".join(f"{count} {name}" for name, count in counts.items()))
    sys.exit(any(counts[name] for name in verdict.BAD))


def report(args):
    """Build asv's HTML report from the results kept so far."""
    if not (HOME / ".asv" / "results" / "benchmarks.json").exists():
        sys.exit("there are no results; first run quick, full or compare on committed source")
    if status := asv("publish", "--no-pull"):
        sys.exit(status)
    print(f"To view it: python -m http.server --bind 127.0.0.1 -d {HOME / '.asv' / 'html'}")


def draw(args):
    """Measure and draw time against pixels."""
    import matplotlib  # noqa: F401  (fail before the measurement, not after)

    plot.draw(*measure(args, plot.profile), args.output)
    print(f"Wrote {args.output}")


def tabulate(args):
    """Measure and print tables of speed and memory, in Markdown."""
    print(table.markdown(*measure(args, table.profile)))


def scale(args):
    """Measure time against pixels on each place, and write a table and a plot."""
    suite = Suite(args.places, args.bench)
    values = suite.measure(suite.select(scaling.profile))
    scaling.write(values, suite, args.output, args.note)
    print(f"Wrote scaling.md and scaling.png in {args.output}")
    sys.exit("Some cases failed; the table lists them." if None in values.values() else 0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    choices = parser.add_subparsers(required=True, metavar="command")
    commands = {f.__name__: f for f in (check, smoke, quick, full, compare, report)}
    for name, function in {**commands, "plot": draw, "table": tabulate, "scaling": scale}.items():
        command = choices.add_parser(name, help=function.__doc__, description=function.__doc__)
        command.set_defaults(function=function)
        if function not in (check, report):
            command.add_argument(
                "--places",
                type=lambda text: text.split(","),
                help="such as numpy-cpu,torch-cuda; by default, all that are present",
            )
            command.add_argument(
                "--bench", "-b", action="append", metavar="REGEX", help="keep the cases that match"
            )
        if function is compare:
            command.add_argument("before", help="a commit")
            command.add_argument("after", nargs="?", help="a commit; by default, the working tree")
            command.add_argument("--full", action="store_true", help="every case, not quick's")
        if function is draw:
            command.add_argument("--output", type=Path, default=ROOT / "build/scaling.png")
        if function is scale:
            command.add_argument("--output", type=Path, required=True, help="a folder")
            command.add_argument("--note", action="append", default=[], help="a line for the page")
    args = parser.parse_args()
    args.function(args)


if __name__ == "__main__":
    main()

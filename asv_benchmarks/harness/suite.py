"""Run chosen cases through asv, in the current environment, on a given source tree."""

import ast
import contextlib
import io
import itertools
import math
import os
import re
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from asv.benchmarks import Benchmarks
from asv.config import Config
from asv.console import log
from asv.environment import get_environments
from asv.machine import Machine
from asv.repo import NoRepository
from asv.results import Results
from asv.runner import run_benchmarks

from .cases import Case

HOME = Path(__file__).resolve().parents[1]
ROOT = HOME.parent
CONFIG = HOME / "asv.conf.json"


def git(*arguments):
    done = subprocess.run(["git", "-C", ROOT, *arguments], stdout=subprocess.PIPE, check=False)
    if done.returncode:
        sys.exit(f"git {' '.join(arguments)} failed")
    return done.stdout


def resolve(revision):
    return git("rev-parse", "--verify", f"{revision}^{{commit}}").decode().strip()


def clean_head():
    """Return the commit that the working tree's packages equal, or None if they are modified."""
    if git("status", "--porcelain", "--", "funmix_core", "backends"):
        print("The source has uncommitted changes: results are not kept.", file=sys.stderr)
        return None
    return resolve("HEAD")


@contextlib.contextmanager
def exported(commit):
    """Yield a folder with the source of a commit, or the working tree for None."""
    if commit is None:
        yield ROOT
        return
    archive = io.BytesIO(git("archive", commit, "funmix_core", "backends"))
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=archive) as tar:
        tar.extractall(folder, filter="data")
        yield Path(folder)


@contextlib.contextmanager
def using(source):
    """Make child processes import the packages from `source`, whatever is installed."""
    before = dict(os.environ)
    paths = [str(source), str(source / "backends"), *filter(None, [before.get("PYTHONPATH")])]
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["PYTHONPATH"] = os.environ["ASV_PYTHONPATH"] = os.pathsep.join(paths)
        os.environ.update(FUNMIX_BENCH_SOURCE=str(source), FUNMIX_BENCH_SCRATCH=scratch)
        try:
            yield
        finally:
            os.environ.clear()
            os.environ.update(before)


def asv(*arguments):
    """Run one of asv's own commands, and return its exit status."""
    with using(ROOT):
        return subprocess.call([sys.executable, "-m", "asv", *arguments, "--config", CONFIG])


class Printed(Results):
    """Prints each case as it arrives, where asv would print its benchmark's whole grid."""

    def add_result(self, benchmark, result, *, selected_idx, **options):
        super().add_result(benchmark, result, selected_idx=selected_idx, **options)
        cases = list(grid(benchmark))
        values = self.get_result_value(benchmark["name"], benchmark["params"])
        for case, value in ((cases[i], values[i]) for i in selected_idx):
            if value is None:
                print(f"{'failed':>12} {'':11}{case}", file=sys.stderr)
            elif not math.isnan(value):
                print(f"{value:12.6g} {benchmark['unit']:11}{case}", file=sys.stderr)
        if result.stderr:
            print(result.stderr, file=sys.stderr)


def grid(benchmark):
    """Yield the cases of a benchmark, in asv's order."""
    for values in itertools.product(*benchmark["params"]):
        axes = zip(benchmark["param_names"], map(ast.literal_eval, values), strict=True)
        yield Case(*benchmark["name"].rsplit(".", 1), tuple(axes))


class Suite:
    """The working tree's benchmarks. `cases` holds those whose backend and device are present."""

    def __init__(self, places=None, patterns=None):
        log.enable()
        self.conf = Config.load(str(CONFIG))
        for folder in ("benchmark_dir", "env_dir", "results_dir"):
            setattr(self.conf, folder, str(HOME / getattr(self.conf, folder)))
        self.machine = Machine.get_defaults()
        self.patterns = patterns or [""]
        with using(ROOT), contextlib.redirect_stdout(sys.stderr):
            (self.env,) = get_environments(self.conf, ["existing:same"])
            self.benchmarks = Benchmarks.discover(self.conf, NoRepository(), [self.env], [None])
            log.flush()
            cases = [case for benchmark in self.benchmarks.values() for case in grid(benchmark)]
            known = list(dict.fromkeys(filter(None, (case.get("place") for case in cases))))
            if unknown := set(places or ()) - set(known):
                sys.exit(f"unknown place {unknown.pop()!r}; choose from {', '.join(known)}")
            probe = [sys.executable, "-P", HOME / "benchmarks" / "_places.py", *(places or known)]
            self.places = subprocess.check_output(probe, text=True).split()
        self.absent = [place for place in known if place not in self.places]
        if missing := set(places or ()) - set(self.places):
            sys.exit(f"{', '.join(sorted(missing))} cannot be used on this machine")
        print(f"Skipping {', '.join(self.absent) or 'no backend'}.", file=sys.stderr)
        self.cases = [case for case in cases if case.get("place") not in self.absent]

    def select(self, profile):
        """Return the cases of a profile that match the user's patterns."""
        cases = dict.fromkeys(profile(self.cases))
        cases = [c for c in cases if any(re.search(p, str(c)) for p in self.patterns)]
        return cases or sys.exit("no benchmark is selected")

    def measure(self, cases, source=ROOT, commit=None, *, once=False, fastest=False):
        """Return each case's value: None if it failed, NaN if it was skipped.

        A time is the median of its samples, or else the `fastest`; `once` takes one sample. Given
        a commit, the results are kept for the report.
        """
        pattern = f"^(?:{'|'.join(re.escape(str(case)) for case in cases)})$"
        chosen = Benchmarks(self.conf, list(self.benchmarks.values()), regex=[pattern])
        date = commit and 1000 * int(git("show", "--no-patch", "--format=%at", commit))
        about = {**self.machine, "python": self.env.python}
        results = Printed(about, {}, commit or "0" * 40, date, self.env.python, self.env.name, {})
        if commit:
            results.load_data(self.conf.results_dir)
        log.set_nitems(len(chosen))
        with using(source), contextlib.redirect_stdout(io.StringIO()) as asv_log:
            run_benchmarks(
                chosen,
                self.env,
                results=results,
                show_stderr=True,
                quick=once,
                record_samples=True,
                launch_method="forkserver" if sys.platform == "linux" else "spawn",
            )
            log.flush()
        if "asv: benchmark suite import failed" in results.stderr.values():
            sys.exit(asv_log.getvalue())
        if commit:
            machine = Machine()
            vars(machine).update(self.machine)
            machine.save(self.conf.results_dir)
            self.benchmarks.save()
            results.save(self.conf.results_dir)
        values = {}
        for name, benchmark in chosen.items():
            found = results.get_result_value(name, benchmark["params"])
            samples = results.get_result_samples(name, benchmark["params"])
            for case, value, laps in zip(grid(benchmark), found, samples, strict=True):
                values[case] = min(laps) if fastest and laps else value
        return {case: values[case] for case in cases}

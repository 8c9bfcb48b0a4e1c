"""Run the paper's simulated experiments, and write a table and a figure.

Each finished run is stored in the output folder, so the same command resumes
where it stopped. Without --fetch or --data, the scenes are generated from a
synthetic library.
"""

import argparse
import sys
from pathlib import Path

from tqdm import tqdm

from funmix_backends import get_backend
from funmix_core import __version__
from funmix_core.cli._common import add_placement, integer, require
from funmix_core.cli._reproduce import _figure, _methods, _plan, _scenes, _table
from funmix_core.cli._reproduce._store import Store

EXAMPLES = """\
Try the command out on small generated scenes:
  funmix reproduce --quick
Compare three methods on the paper's own DC1 and DC2:
  funmix reproduce --fetch --methods fasun suns s2wsu --experiments dc1 dc2
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's options."""
    add = parser.add_argument
    usual = [name for name in _methods.NAMES if name != "suncnn"]
    add(
        "--methods",
        nargs="+",
        choices=_methods.NAMES,
        default=usual,
        metavar="METHOD",
        help=f"any of {', '.join(_methods.NAMES)}, where smooth is fasun followed by identify and "
        "smooth; default: all but suncnn",
    )
    for flag, kind, choices, meaning in (
        ("--experiments", str, _plan.EXPERIMENTS, "the experiments to run"),
        ("--snr", int, _plan.SNRS, "the signal-to-noise ratios of dc1 and dc2, in dB"),
        ("--purity", float, _plan.PURITIES, "the pixel purities of the mixed scenes"),
    ):
        add(
            flag,
            nargs="+",
            type=kind,
            choices=choices,
            default=choices,
            help=f"{meaning}; default: all",
        )
    add("--seeds", type=int, help="the number of runs of each case; default: 5, or 1 with --quick")
    add("--quick", action="store_true", help="use small scenes and fewer iterations")
    data = parser.add_mutually_exclusive_group()
    data.add_argument(
        "--fetch",
        action="store_true",
        help="use the paper's own data, and download its files (2 MB) unless they are cached",
    )
    data.add_argument(
        "--data",
        type=Path,
        metavar="FOLDER",
        help="use the paper's own data, from a folder with the USGS, DC1 and DC2 .mat files",
    )
    add(
        "--output",
        type=Path,
        metavar="FOLDER",
        default=Path("funmix-reproduce"),
        help="the folder for the results; default: funmix-reproduce",
    )
    add("--dtype", choices=("float32", "float64"), default="float32", help="default: float32")
    add_placement(parser)


def run(arguments: argparse.Namespace) -> None:
    """Do the runs that are not stored yet, and report on all that were asked for."""
    seeds = (1 if arguments.quick else 5) if arguments.seeds is None else arguments.seeds
    if integer("--seeds", seeds, 1) > 1000:
        raise ValueError(f"--seeds: {seeds:,} is past the size limit of 1,000; ask for fewer")
    methods = list(dict.fromkeys(arguments.methods))
    plan = _plan.make(arguments.experiments, arguments.snr, arguments.purity, seeds)
    # Whatever is missing should show now, not after hours of work.
    require("matplotlib.figure", "plot")
    backend = get_backend(arguments.backend, arguments.device)
    source = _scenes.Source(arguments.data, arguments.quick, fetch=arguments.fetch)
    origins = {case.scene: source.origin(case.scene) for case in plan.cases}
    runner = _methods.Runner(arguments.backend, arguments.device, arguments.dtype, arguments.quick)
    for method in methods:
        runner.warm_up(method)

    setup = {"backend": backend.name, "device": str(backend.device), "dtype": arguments.dtype}
    setup |= {"quick": arguments.quick, "version": __version__}
    store = Store(arguments.output / "runs.json", setup, origins)
    missing = {case: [m for m in methods if store.get(case, m) is None] for case in plan.cases}
    total = len(plan.cases) * len(methods)
    done = total - sum(map(len, missing.values()))
    with tqdm(total=total, initial=done, unit="run", file=sys.stderr) as bar:
        for case, pending in missing.items():
            if not pending:
                continue
            scene = source.scene(case)
            for method in pending:
                bar.set_description(f"{case.label}, seed {case.seed}, {method}")
                store.put(case, method, runner.measure(method, case, scene))
                bar.update()

    data = "generated data" if source.is_generated else "the paper's data"
    about = f"{data}{', quick mode' if arguments.quick else ''}, {backend.name} on {backend.device}"
    text = _table.render(plan, methods, store, f"{about}, {arguments.dtype}")
    table, figure = arguments.output / "results.md", arguments.output / "results.png"
    table.write_text(text, encoding="utf-8")
    _figure.draw(plan, methods, store, figure)
    print(f"{text}\nWrote {table} and {figure}")

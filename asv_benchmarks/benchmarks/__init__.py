"""The asv suite. Modules whose names start with an underscore hold no benchmarks."""

import contextlib
import gc
import importlib
import os
from pathlib import Path

import funmix_backends
import funmix_core

# If an installed copy shadowed the source under test, any two commits would look alike.
if _source := os.environ.get("FUNMIX_BENCH_SOURCE"):
    for _package in (funmix_core, funmix_backends):
        if not Path(_package.__file__).resolve().is_relative_to(Path(_source).resolve()):
            raise ImportError(f"{_package.__name__} came from {_package.__file__}, not {_source}")

# A smoke run's times do not count, so its forked processes may share one slow import.
if os.environ.get("FUNMIX_BENCH_SMOKE"):
    with contextlib.suppress(ImportError):
        importlib.import_module("torch")
    gc.freeze()  # or each process would walk through, and so copy, all that is loaded

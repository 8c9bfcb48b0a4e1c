"""Which method the command runs, and why."""

import argparse
import inspect
from collections import Counter
from statistics import median
from typing import NamedTuple

import funmix_core as fx
from funmix_core.cli._common import decide, integer, non_negative, option
from funmix_core.cli._unmix import _minerals
from funmix_core.io import Decision, Matched

TITLES = {
    "cover": "cover",
    "fasun": "FaSUn",
    "suns": "SUnS",
    "misisun": "MiSiSUn",
    "minerals": "minerals",
}
_PENALTIES = {"suns": "sparsity", "misisun": "shrinkage"}
# The options that only a fit of endmembers has, with the values that they have when not given.
_OF_A_FIT = {"n_endmembers": None, "solver": "accelerated", "max_iter": None, "tol": None}
_OF_A_FIT |= {"normalize": None, "smooth": None}


class Plan(NamedTuple):
    """What the command will run."""

    method: str
    penalty: dict[str, float]  # the method's own, by its keyword
    decisions: tuple[Decision, ...]
    minerals: list[str] | None  # that of each atom, if they are to be named
    maps_minerals: bool  # or else only the endmembers are named


def check(arguments: argparse.Namespace) -> None:
    """Raise what the flags alone show to be wrong."""
    if arguments.n_endmembers not in (None, "auto"):
        integer("-r", arguments.n_endmembers, 1)
    if arguments.max_iter is not None:
        integer("--max-iter", arguments.max_iter, 1)
    for name in ("tol", "smooth", *_PENALTIES.values()):
        if getattr(arguments, name) is not None:
            non_negative(option(name), getattr(arguments, name))
    for method, name in _PENALTIES.items():
        if getattr(arguments, name) is not None and method != arguments.method:
            raise ValueError(f"--{name} is for --method {method}; pass that too, or leave it out")
    if arguments.library_from_image == (arguments.library is not None):
        raise ValueError(f"give either a library or {option('library_from_image')}")
    if arguments.invert_mask and arguments.mask is None:
        raise ValueError(f"{option('invert_mask')} needs {option('mask')}")
    flags = set(_fit_flags(arguments)) - {"n_endmembers" if arguments.library_from_image else ""}
    if arguments.method in ("cover", "minerals") and flags:
        raise ValueError(
            f"{option(min(flags))} is for a fit of endmembers, and {arguments.method} has nothing "
            f"to set; leave it out, or pass {option('method', 'fasun')}"
        )


def _fit_flags(arguments: argparse.Namespace) -> list[str]:
    return [name for name, unset in _OF_A_FIT.items() if getattr(arguments, name) != unset]


def asked(arguments: argparse.Namespace) -> str | None:
    """Return the method, if the flags settle it."""
    return arguments.method or ("fasun" if _fit_flags(arguments) else None)


def choose(arguments: argparse.Namespace, matched: Matched) -> Plan:
    """Settle what the flags leave open."""
    method, decisions = _method(arguments, matched)
    penalty = {}
    if name := _PENALTIES.get(method):
        default = inspect.signature(getattr(fx, method)).parameters[name].default
        penalty[name] = default if getattr(arguments, name) is None else getattr(arguments, name)
    minerals, notes = _minerals.choose(arguments, matched)
    # A run that names its method or its number of endmembers keeps to that method's files.
    free = arguments.method is None and arguments.n_endmembers is None
    maps = minerals is not None and (free or method == "minerals" or arguments.only is not None)
    used = maps or method != "cover"
    return Plan(method, penalty, (*decisions, *notes * used), minerals if used else None, maps)


def _method(arguments: argparse.Namespace, matched: Matched) -> tuple[str, list[Decision]]:
    """Return the method, and what had to be decided for it."""
    sizes = Counter(matched.classes or ())
    if arguments.method == "cover" and not sizes:
        why = "The library has no classes, so each name counts as one."
        return "cover", [decide("classes", why, "class_column")]
    if arguments.method or arguments.n_endmembers is not None:
        return arguments.method or "fasun", []
    method = "fasun"
    if flags := _fit_flags(arguments):
        why = f"{option(flags[0])} is for a fit of endmembers"
    elif len(sizes) < 2:
        why = "the library has no classes to tell apart"
    elif median(sizes.values()) < 2 and len(matched.atoms) < 2 * len(sizes):
        why = "most of the library's classes have only one spectrum"
    else:
        method, why = (
            "cover",
            f"the library has {len(sizes)} classes, with several spectra to a class",
        )
    what = "the fraction of each class" if method == "cover" else "a few endmembers"
    return method, [decide("method", f"Running {method}, which maps {what}: {why}.", "method")]

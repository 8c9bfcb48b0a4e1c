"""Which method the command runs, and why."""

import argparse
import inspect
from collections import Counter
from statistics import median
from typing import NamedTuple

import funmix_core as fx
from funmix_core.cli._common import MAX_ENDMEMBERS, decide, integer, non_negative, option
from funmix_core.cli._unmix import _minerals
from funmix_core.io import Decision, Matched

TITLES = {
    "cover": "cover",
    "fasun": "FaSUn",
    "suns": "SUnS",
    "misisun": "MiSiSUn",
    "fcls": "FCLS",
    "minerals": "minerals",
}
_PENALTIES = {"suns": "sparsity", "misisun": "shrinkage"}
# The options that only a fit of endmembers has, with the values that they have when not given.
_OF_A_FIT = {"n_endmembers": None, "solver": "accelerated", "n_init": 1, "max_iter": None}
_OF_A_FIT |= {"tol": None, "normalize": None, "smooth": None}
# Those of them that the other methods take.
_TAKEN = {"cover": (), "minerals": (), "fcls": ("normalize", "smooth")}
# A library with no more classes or spectra than this is a person's list of the scene's materials,
# and not a catalogue to choose from. Cuprite's twelve reference minerals are a long such list.
_SMALL = 12


class Choice(NamedTuple):
    """What the command will run."""

    method: str
    penalty: dict[str, float]  # the method's own, by its keyword
    decisions: tuple[Decision, ...]
    minerals: list[str] | None  # that of each atom, if they are to be named
    maps_minerals: bool  # or else only the endmembers are named
    classes: tuple[str, ...]  # that of each atom, for cover


def check(arguments: argparse.Namespace) -> None:
    """Raise what the flags alone show to be wrong."""
    if arguments.n_endmembers not in (None, "auto"):
        integer("-r", arguments.n_endmembers, 1)
    integer("--n-init", arguments.n_init, 1)
    if arguments.max_iter is not None:
        integer("--max-iter", arguments.max_iter, 1)
    for name in ("tol", "smooth", *_PENALTIES.values()):
        if getattr(arguments, name) is not None:
            non_negative(option(name), getattr(arguments, name))
    for method, name in _PENALTIES.items():
        if getattr(arguments, name) is not None and method != arguments.method:
            raise ValueError(f"--{name} is for --method {method}; pass that too, or leave it out")
    for name, given in (
        ("invert_mask", arguments.invert_mask),
        ("mask_values", arguments.mask_values),
    ):
        if given and arguments.mask is None:
            raise ValueError(f"{option(name)} needs {option('mask')}")
    method = _asked(arguments)
    if arguments.plots is not None and method != "cover":
        raise ValueError(f"{option('plots')} is for cover; leave it out, or the other method")
    if arguments.zones is not None and method == "minerals":
        raise ValueError(
            f"{option('zones')} needs fractions, and minerals gives none; leave one out"
        )
    flags = set(_fit_flags(arguments)) - {"n_endmembers" if arguments.library_from_image else ""}
    if method in _TAKEN and (flags := flags - set(_TAKEN[method])):
        raise ValueError(
            f"{option(min(flags))} is for a fit of endmembers, and {method} has no use for it; "
            f"leave it out, or pass {option('method', 'fasun')}"
            + (f" without {option('plots')}" if arguments.plots else "")
        )


def _fit_flags(arguments: argparse.Namespace) -> list[str]:
    flags = [name for name, unset in _OF_A_FIT.items() if getattr(arguments, name) != unset]
    counts_classes = arguments.library_from_image and arguments.n_endmembers not in ("auto", 1)
    return [name for name in flags if not (counts_classes and name == "n_endmembers")]


def _asked(arguments: argparse.Namespace) -> str:
    """Return the method, if the flags settle it."""
    if arguments.method or arguments.plots is not None:
        return arguments.method or "cover"
    return "fasun" if _fit_flags(arguments) else ""


def choose(arguments: argparse.Namespace, matched: Matched) -> Choice:
    """Settle what the flags leave open."""
    method, decisions = _method(arguments, matched)
    if arguments.intimate is not None and method != "cover":
        raise ValueError("--intimate is for cover; pass --method cover, or leave it out")
    classes = matched.classes or ()
    if method == "fcls" and len(matched.atoms) > MAX_ENDMEMBERS:
        fix = f"{option('method', 'fasun')}, which picks a few of them"
        if len(set(classes)) > 1:
            fix = f"{option('method', 'cover')} for a map of each class"
        raise ValueError(
            f"fcls maps each spectrum and takes at most {MAX_ENDMEMBERS}, but the library has "
            f"{len(matched.atoms):,}; pass {fix}"
        )
    if method == "cover" and len(set(classes)) < (1 if arguments.method else 2):
        classes, why = matched.names, "The library has no classes, so each name counts as one."
        decisions = [*decisions, decide("classes", why, "class_column")]
    penalty = {}
    if name := _PENALTIES.get(method):
        default = inspect.signature(getattr(fx, method)).parameters[name].default
        penalty[name] = default if getattr(arguments, name) is None else getattr(arguments, name)
    minerals, notes = _minerals.choose(arguments, matched)
    # A run that names its method or its number of endmembers keeps to that method's files.
    free = arguments.method is None and arguments.n_endmembers is None
    maps = minerals is not None and (free or method == "minerals" or arguments.only is not None)
    used = maps or method not in _TAKEN
    minerals = minerals if used else None
    return Choice(method, penalty, (*decisions, *notes * used), minerals, maps, classes)


def _method(arguments: argparse.Namespace, matched: Matched) -> tuple[str, list[Decision]]:
    """Return the method, and what had to be decided for it."""
    sizes, atoms, flags = Counter(matched.classes or ()), len(matched.atoms), _fit_flags(arguments)
    if arguments.method or ("n_endmembers" in flags and not arguments.library_from_image):
        return arguments.method or "fasun", []
    if flags:
        method, why = "fasun", f"{option(flags[0])} is for a fit of endmembers"
    elif arguments.plots is not None:
        method, why = "cover", "field plots were given"
    elif len(sizes) > 1 and (median(sizes.values()) >= 2 or atoms >= 2 * len(sizes)):
        method, why = "cover", f"the library has {len(sizes)} classes, with several spectra each"
    elif 1 < len(sizes) <= _SMALL:
        method, why = "cover", f"the library has only {len(sizes)} classes"
    elif atoms <= _SMALL and len(set(matched.names)) > 1:
        method, why = "cover", f"the library has only {atoms} spectra"
    elif len(sizes) < 2:
        method, why = "fasun", "the library has no classes to tell apart"
    else:
        method, why = "fasun", "most of the library's classes have only one spectrum"
    what = "the fraction of each class" if method == "cover" else "a few endmembers"
    return method, [decide("method", f"Running {method}, which maps {what}: {why}.", "method")]

"""Which method the command runs, and why."""

import argparse
import inspect
from collections import Counter
from statistics import median

import funmix_core as fx
from funmix_core._api._cover import MAX_ATOMS
from funmix_core._base import _checks
from funmix_core._base._messages import option
from funmix_core.io import Decision, Matched
from funmix_core.io._records import decision

TITLES = {"cover": "cover", "fasun": "FaSUn", "suns": "SUnS", "misisun": "MiSiSUn"}
_PENALTIES = {"suns": "sparsity", "misisun": "shrinkage"}
# The options that only a fit of endmembers has, with the values that they have when not given.
_OF_A_FIT = {"n_endmembers": None, "solver": "accelerated", "max_iter": None, "tol": None}
_OF_A_FIT |= {"normalize": None, "smooth": None}


def check(arguments: argparse.Namespace) -> None:
    """Raise what the flags alone show to be wrong, and fill in the method's penalty."""
    if arguments.n_endmembers not in (None, "auto"):
        _checks.integer("-r", arguments.n_endmembers, 1)
    if arguments.max_iter is not None:
        _checks.integer("--max-iter", arguments.max_iter, 1)
    for name in ("tol", "smooth", *_PENALTIES.values()):
        if getattr(arguments, name) is not None:
            _checks.non_negative(option(name), getattr(arguments, name))
    for method, name in _PENALTIES.items():
        given = getattr(arguments, name) is not None
        if given and method != arguments.method:
            raise ValueError(f"--{name} is for --method {method}; pass that too, or leave it out")
        if not given and method == arguments.method:
            default = inspect.signature(getattr(fx, method)).parameters[name].default
            setattr(arguments, name, default)
    if arguments.library_from_image == (arguments.library is not None):
        raise ValueError(f"give either a library or {option('library_from_image')}")
    if arguments.invert_mask and arguments.mask is None:
        raise ValueError(f"{option('invert_mask')} needs {option('mask')}")
    flags = set(_fit_flags(arguments)) - {"n_endmembers" if arguments.library_from_image else ""}
    if arguments.method == "cover" and flags:
        raise ValueError(
            f"{option(min(flags))} is for a fit of endmembers, and cover has nothing to set; "
            f"leave it out, or pass {option('method', 'fasun')}"
        )


def _fit_flags(arguments: argparse.Namespace) -> list[str]:
    return [name for name, unset in _OF_A_FIT.items() if getattr(arguments, name) != unset]


def asked(arguments: argparse.Namespace) -> str | None:
    """Return the method, if the flags settle it."""
    return arguments.method or ("fasun" if _fit_flags(arguments) else None)


def choose(arguments: argparse.Namespace, matched: Matched) -> tuple[str, list[Decision]]:
    """Return the method, and what had to be decided for it."""
    sizes = Counter(matched.classes or ())
    if arguments.method == "cover" and not sizes:
        why = "The library has no classes, so each name counts as one."
        return "cover", [decision("classes", why, "class_column")]
    if arguments.method or arguments.n_endmembers is not None:
        return arguments.method or "fasun", []
    method = "fasun"
    if flags := _fit_flags(arguments):
        why = f"{option(flags[0])} is for a fit of endmembers"
    elif len(sizes) < 2:
        why = "the library has no classes to tell apart"
    elif median(sizes.values()) < 2 and len(matched.atoms) < 2 * len(sizes):
        why = "most of the library's classes have only one spectrum"
    elif len(matched.atoms) > MAX_ATOMS:
        why = f"the library has more than the {MAX_ATOMS:,} spectra that cover takes"
    else:
        method, why = (
            "cover",
            f"the library has {len(sizes)} classes, with several spectra to a class",
        )
    what = "the fraction of each class" if method == "cover" else "a few endmembers"
    return method, [decision("method", f"Running {method}, which maps {what}: {why}.", "method")]

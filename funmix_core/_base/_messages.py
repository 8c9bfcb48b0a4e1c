"""Warnings, and the names of options in errors and warnings.

The same message may reach a Python caller, who types ``max_iter=50``, or a user of the command, who
types ``--max-iter 50``. So a message gets the name of an option from `option`, and advice that
differs between the two from `remedy`. The command declares its flags by running inside `spelling`.
"""

import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

_FLAGS: ContextVar[Mapping[str, str] | None] = ContextVar("flags", default=None)
"""The command's flag for each keyword, or None when the caller is a Python program."""

_INNER_MODULES = ("funmix_core", "funmix_backends", "torch._dynamo")
"""The frames that may lie between a caller and a warning; see `funmix_backends._dynamo`."""


class ConvergenceWarning(UserWarning):
    """A solver ran out of iterations before it met its tolerance."""


class DataWarning(UserWarning):
    """An input looks wrong: another scale, fill values, or labels that cannot be compared."""


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points to the caller's line: the first frame outside this package."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_INNER_MODULES):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def option(name: str, value: object = ...) -> str:
    """Return an option, with a value if one is given, as the caller would type it."""
    if flag := (_FLAGS.get() or {}).get(name):
        return flag if value is ... else f"{flag} {value}"
    return f"{name}=" if value is ... else f"{name}={value!r}"


def remedy(in_python: str, **by_flag: str) -> str:
    """Return the advice that the caller can follow.

    Each keyword names an option, and gives advice that uses its flag. The first for which the
    running command has a flag is returned. If there is none, `in_python` is.
    """
    flags = _FLAGS.get() or {}
    return next((text for name, text in by_flag.items() if name in flags), in_python)


def plain(text: object) -> str:
    """Return text on one line, without control characters."""
    return " ".join("".join(c if c.isprintable() else " " for c in str(text)).split())


@contextmanager
def spelling(flags: Mapping[str, str]) -> Iterator[None]:
    """Within this context, have messages name each option by its entry in `flags`."""
    token = _FLAGS.set(flags)
    try:
        yield
    finally:
        _FLAGS.reset(token)

"""Warnings, and the names of options in errors and warnings.

A message never spells an option out. It asks `option` for the name, which is a keyword for a
Python caller, and a flag inside the command's `spelling`.
"""

import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

_FLAGS: ContextVar[Mapping[str, str] | None] = ContextVar("flags", default=None)


class ConvergenceWarning(UserWarning):
    """A solver ran out of iterations before it met its tolerance."""


class DataWarning(UserWarning):
    """The image looks wrong for the library: another scale, or fill values."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn from the first frame outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("funmix_core"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def option(name: str, value: object = ...) -> str:
    """Return an option, with a value if one is given, as the caller would type it."""
    if flag := (_FLAGS.get() or {}).get(name):
        return flag if value is ... else f"{flag} {value}"
    return f"{name}=" if value is ... else f"{name}={value!r}"


def remedy(in_python: str, **by_flag: str) -> str:
    """Choose between a remedy for Python and others, each keyed by the flag that it needs."""
    flags = _FLAGS.get() or {}
    return next((text for name, text in by_flag.items() if name in flags), in_python)


def plain(text: object) -> str:
    """Return text on one line, without control characters."""
    return " ".join("".join(c if c.isprintable() else " " for c in str(text)).split())


@contextmanager
def spelling(flags: Mapping[str, str]) -> Iterator[None]:
    """Name each option by its entry in `flags` for a while."""
    token = _FLAGS.set(flags)
    try:
        yield
    finally:
        _FLAGS.reset(token)

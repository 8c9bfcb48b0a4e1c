"""Warnings, attributed to the caller's line."""

import sys
import warnings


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

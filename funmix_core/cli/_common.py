"""What several subcommands share.

This is the one module of the command that may import private names of the library, and only from
`_base`: the wording of messages, and checks of single values. An import contract holds it to that.
"""

import argparse
import os
import sys
from collections.abc import Iterator

from funmix_backends import BackendUnavailableError, backend_names, get_backend
from funmix_core._base._checks import (
    AMBIGUOUS,
    MAX_ENDMEMBERS,
    POOR_FIT,
    integer,
    listing,
    non_negative,
)
from funmix_core._base._extras import require
from funmix_core._base._messages import option, plain, spelling
from funmix_core.io import Decision

__all__ = [
    "AMBIGUOUS",
    "MAX_ENDMEMBERS",
    "POOR_FIT",
    "integer",
    "listing",
    "non_negative",
    "option",
    "plain",
    "require",
    "spelling",
]


def decide(topic: str, message: str, keyword: str) -> Decision:
    """Record a choice of the command's own, which the flag for `keyword` overrides."""
    flag = "--" + keyword.replace("_", "-")
    return Decision(topic=topic, message=message, keyword=keyword, flag=flag)


def add_placement(parser: argparse.ArgumentParser) -> None:
    """Add ``--backend`` and ``--device``."""
    add = parser.add_argument
    add("--backend", default="numpy", help="the array library: numpy (default), torch, jax or cupy")
    add("--device", help="the device to compute on, such as cpu, cuda or cuda:1")


def installed() -> Iterator[tuple[str, list[str], str]]:
    """Yield each backend's name, its devices, and if it has none, the reason."""
    for name in backend_names():
        try:
            yield name, list(get_backend(name).devices()), ""
        except BackendUnavailableError as error:
            yield name, [], " ".join(str(error).split())


def say(text: str) -> None:
    """Print, whatever the terminal can encode, and go on if nobody is listening any more."""
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())

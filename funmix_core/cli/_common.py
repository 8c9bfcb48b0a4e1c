"""What several subcommands share."""

import argparse
import os
import sys
from collections.abc import Iterator

from funmix_backends import BackendUnavailableError, backend_names, get_backend


def add_placement(parser: argparse.ArgumentParser) -> None:
    """Add ``--backend`` and ``--device``."""
    parser.add_argument("--backend", default="numpy", help="numpy (default), torch, jax or cupy")
    parser.add_argument("--device", help="such as cpu, cuda or cuda:1")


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

"""List the backends and their devices."""

import argparse
import platform
import sys

from funmix_backends import get_backend
from funmix_core import __version__
from funmix_core.cli._common import installed

EXAMPLES = """\
See whether a GPU is found:
  funmix info
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add nothing: the command has no options."""


def run(arguments: argparse.Namespace) -> None:
    """Print one line for each backend."""
    print(f"funmix-core {__version__}, Python {platform.python_version()}, {platform.machine()}")
    for name, devices, reason in installed():
        if devices:
            library = sys.modules[get_backend(name).module.partition(".")[0]]
            print(f"{name:8}{getattr(library, '__version__', ''):14}{', '.join(devices)}")
        else:
            print(f"{name:8}{'unavailable':14}{reason}")

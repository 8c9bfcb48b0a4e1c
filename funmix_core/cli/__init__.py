"""The ``funmix`` command.

Each subcommand is a module with `add_arguments`, `run` and `EXAMPLES`.
"""

import argparse
import importlib
import sys
import textwrap
import warnings
from collections.abc import Sequence
from typing import Any

from funmix_core import __version__
from funmix_core.cli._common import plain, spelling

_COMMANDS = ("unmix", "inspect", "demo", "info", "check", "reproduce")
_USER_ERRORS = (ValueError, TypeError, OSError, ImportError, FloatingPointError, MemoryError)
_EXAMPLES = """\
Try the package on a generated scene:
  funmix demo
See how an image and a library would be read, and then unmix them:
  funmix inspect scene.tif library.csv
  funmix unmix scene.tif library.csv -o results
"""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status.

    Parameters
    ----------
    argv : sequence of str, optional
        The arguments; by default those of the process.
    """
    parser = argparse.ArgumentParser(
        prog="funmix",
        description="Hyperspectral unmixing with a spectral library.\n"
        "Each command has a --help of its own.",
        **_ending_with(_EXAMPLES),
    )
    parser.add_argument("--version", action="version", version=f"funmix-core {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name in _COMMANDS:
        module = importlib.import_module(f"{__name__}._{name}")
        summary = (module.__doc__ or "").partition("\n")[0]
        command = commands.add_parser(
            name, help=summary, description=module.__doc__, **_ending_with(module.EXAMPLES)
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    words = sys.argv[1:] if argv is None else list(argv)
    arguments, rest = parser.parse_known_args(words)
    if rest:  # argparse gives up on further positional arguments when a flag stands before them
        command = commands.choices[arguments.command]
        start = argparse.Namespace(command=arguments.command)
        arguments = command.parse_intermixed_args(
            words[words.index(arguments.command) + 1 :], start
        )
    arguments.words = words
    actions = commands.choices[arguments.command]._actions
    flags = {
        action.dest: action.option_strings[0] for action in actions[::-1] if action.option_strings
    }

    def show(message: Any, *_: Any, **__: Any) -> None:
        print(f"funmix: warning: {message}", file=sys.stderr)

    try:
        with warnings.catch_warnings(), spelling(flags):
            warnings.showwarning = show
            return int(arguments.run(arguments) or 0)
    except _USER_ERRORS as error:
        cause = plain(str(error)) or type(error).__name__
        print(f"funmix: error: {cause}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("funmix: interrupted", file=sys.stderr)
        return 130


def _ending_with(examples: str) -> dict[str, Any]:
    """Return the keywords that make a parser's help end with these lines, as they are written."""
    return {
        "epilog": "examples:\n" + textwrap.indent(examples, "  "),
        "formatter_class": argparse.RawDescriptionHelpFormatter,
    }

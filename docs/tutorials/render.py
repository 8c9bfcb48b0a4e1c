"""Run the tutorials, and write each one's page with its output and its pictures.

A tutorial is a script in the percent format, which editors can also run cell by cell. A line
``# %% [markdown]`` starts a cell of text, and ``# %%`` starts a cell of code. A cell with
``tags=["hidden"]`` runs but is not shown, and a cell that only calls ``shell`` is shown as
commands. The text links to a picture by the path at which the script saves it.

The pages are kept in the repository, so that they can be read there, and so that the manual builds
without the data. Run this with the names of some scripts, or with none for all of them.
"""

import ast
import contextlib
import io
import re
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path
from typing import Any, NamedTuple

HERE = Path(__file__).resolve().parent
SCRIPTS = sorted(path for path in HERE.glob("*.py") if "\n# %%" in path.read_text("utf-8"))

_PICTURE = re.compile(r"(?<=\]\()[^)]+\.png(?=\))")
_PICTURE_WIDTH = 1100  # pixels, which is somewhat wider than the manual's column of text
_OUTPUT_WIDTH = 90  # characters, at which a long line of output is wrapped as a terminal would


class Cell(NamedTuple):
    """A part of a script."""

    header: str  # what follows "# %%"
    source: str

    @property
    def is_text(self) -> bool:
        """Whether the cell is Markdown in comments, and not code."""
        return "[markdown]" in self.header


def read_cells(script: Path) -> list[Cell]:
    """Split a script into its cells. Only the docstring stands before the first."""
    _, *parts = re.split(r"^# %%(.*)\n", script.read_text("utf-8"), flags=re.MULTILINE)
    pairs = zip(parts[::2], parts[1::2], strict=True)
    return [Cell(header, source.strip()) for header, source in pairs]


def run(script: Path, folder: Path) -> list[str]:
    """Run a script in a folder, and return what each cell printed or warned of."""

    def show(message: Warning | str, category: type[Warning], *_: Any) -> None:
        print(f"{category.__name__}: {message}")

    names = {"__name__": "__main__", "__file__": str(script)}
    outputs = []
    with contextlib.chdir(folder), warnings.catch_warnings():
        warnings.filterwarnings("always", category=UserWarning)
        warnings.showwarning = show
        for cell in read_cells(script):
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(compile(cell.source, str(script), "exec"), names)
            outputs.append(printed.getvalue())
    return outputs


def page(script: Path, outputs: list[str] | None = None) -> str:
    """Return a script's page, with the outputs of its cells if they are given."""
    parts = [f"<!-- `make tutorials` writes this page from {script.name}. Edit that file. -->"]
    for k, cell in enumerate(read_cells(script)):
        if cell.is_text:
            text = re.sub(r"^# ?", "", cell.source, flags=re.MULTILINE)
            parts.append(_PICTURE.sub(lambda found: _kept_name(script, found[0]), text))
        elif "hidden" not in cell.header:
            parts.append(_code_block(cell.source))
        if outputs and outputs[k].strip():
            parts.append(f"```text\n{_wrapped(outputs[k])}\n```")
    return "\n\n".join(parts) + "\n"


def pictures(script: Path) -> dict[str, Path]:
    """Map the path at which the script saves each picture of its page to the copy that is kept."""
    text = "\n".join(cell.source for cell in read_cells(script) if cell.is_text)
    return {path: HERE / _kept_name(script, path) for path in _PICTURE.findall(text)}


def _kept_name(script: Path, path: str) -> str:
    return f"{script.stem}/{Path(path).stem}.webp"


def _code_block(source: str) -> str:
    if not source.startswith("shell("):
        return f"```python\n{source}\n```"
    nodes = ast.walk(ast.parse(source))
    commands = "\n".join(str(node.value) for node in nodes if isinstance(node, ast.Constant))
    return f"```sh\n{textwrap.dedent(commands).strip()}\n```"


def _wrapped(output: str) -> str:
    lines = output.strip("\n").splitlines()
    options: dict[str, Any] = {"subsequent_indent": "    ", "break_on_hyphens": False}
    return "\n".join(textwrap.fill(line, _OUTPUT_WIDTH, **options) for line in lines)


def _keep_picture(source: Path, target: Path) -> None:
    """Store a small copy. A PNG of that size would need a palette, which falsifies colours."""
    from PIL import Image

    with Image.open(source) as file:
        picture = file.convert("RGB")
    picture.thumbnail((_PICTURE_WIDTH, picture.height), Image.Resampling.LANCZOS)
    target.parent.mkdir(exist_ok=True)
    picture.save(target, quality=80, method=6)


def main(names: list[str]) -> None:
    """Write the pages and the pictures of the named scripts, or of all."""
    for script in [HERE / f"{Path(name).stem}.py" for name in names] or SCRIPTS:
        with tempfile.TemporaryDirectory() as folder:
            outputs = run(script, Path(folder))
            for path, target in pictures(script).items():
                _keep_picture(Path(folder, path), target)
        script.with_suffix(".md").write_text(page(script, outputs), "utf-8")
        print(f"Wrote {script.stem}.md")


if __name__ == "__main__":
    main(sys.argv[1:])

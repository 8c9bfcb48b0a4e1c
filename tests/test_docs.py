"""The examples in the README and the docs run, and their links lead somewhere."""

import importlib
import re
import runpy
from pathlib import Path

import pytest

import funmix_core as fx

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIALS = sorted((ROOT / "docs" / "tutorials").glob("*.md"))
MODULES = "datasets", "metrics", "library", "baselines", "estimators", "io", "gis", "plot"
RENDER = runpy.run_path(str(ROOT / "docs" / "tutorials" / "render.py"))


def examples(page):
    blocks = re.findall(r"(<!-- not run -->\n+)?```python\n(.*?)```", page.read_text(), re.S)
    return [code for skipped, code in blocks if not skipped]


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for code in examples(page):
        for module in re.findall(r"^(?:import|from) (\w+)", code, re.M):
            if module != "funmix_core":
                pytest.importorskip(module)
        exec(compile(code, str(page), "exec"), names)


@pytest.mark.parametrize("page", PAGES + TUTORIALS, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text()
    paths = [page.relative_to(ROOT).as_posix() for page in PAGES[1:] + TUTORIALS]
    assert [path for path in paths if path not in readme] == ["docs/index.md"]


@pytest.mark.parametrize(
    "module", ["funmix_core", "funmix_backends", *(f"funmix_core.{name}" for name in MODULES)]
)
def test_the_index_lists_every_public_name(module):
    index = (ROOT / "docs" / "api.md").read_text()
    if module != "funmix_core":
        index = index.partition(f"## `{module}`")[2].partition("\n## ")[0]
    names = importlib.import_module(module).__all__
    assert [name for name in names if not re.search(rf"`(\w+\.)?{name}\b", index)] == []


@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.name)
def test_a_tutorial_has_the_text_and_code_of_its_script(page):
    without_outputs = re.sub(r"\n```text\n.*?\n```\n", "", page.read_text("utf-8"), flags=re.S)
    assert without_outputs == RENDER["page"](page.with_suffix(".py")), "run `make tutorials`"


def test_docstring_examples():
    import doctest

    for module in (fx._fasun._api, fx._fcls._api, fx._cover._api, fx._fasun._smooth._api):
        failed, attempted = doctest.testmod(module)
        assert attempted > failed == 0

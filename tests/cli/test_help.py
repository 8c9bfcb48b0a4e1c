"""Each ``--help`` ends with examples, and they work."""

import csv
import importlib
import re
import shlex

import numpy as np
import pytest

from funmix_core.cli import _COMMANDS, main
from tests import rocks
from tests.cli.test_gis_command import Project, write_raster


def examples(capsys, *command):
    """Return the arguments of each example in a command's help."""
    with pytest.raises(SystemExit):
        main([*command, "--help"])
    ending = capsys.readouterr().out.partition("\nexamples:\n")[2].replace("\\\n", "")
    found = [shlex.split(line) for line in re.findall(r"^ +funmix (.*)", ending, re.M)]
    assert found
    return found


@pytest.mark.parametrize("name", _COMMANDS)
def test_examples_have_the_flags_of_their_command(name, capsys, monkeypatch):
    module, calls = importlib.import_module(f"funmix_core.cli._{name}"), []
    monkeypatch.setattr(module, "run", calls.append)
    shown = examples(capsys, name)
    assert [main(words) for words in shown] == [0] * len(calls)


@pytest.mark.slow
@pytest.mark.parametrize("command", [(), ("inspect",), ("unmix",)], ids=str)
def test_examples_run_on_files_of_those_names(command, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    project = Project(tmp_path, capsys)
    for image, name in zip(project.images, ("may", "june", "scene"), strict=True):
        image.rename(f"{name}.tif")
        write_raster(f"{name}_scl.tif", np.full((24, 30, 1), 4, "uint8"))
    for part in list(tmp_path.glob("zones.*")):
        part.rename(part.with_stem("fields"))
    write_raster("rocks.tif", rocks.rocks(120)[0].reshape(10, 12, -1), rocks.W)
    with open("minerals.csv", "w", newline="") as file:
        rows = ([name, *values] for name, values in zip(rocks.NAMES, rocks.library(), strict=True))
        csv.writer(file).writerows([["name", *rocks.W], *rows])

    for words in examples(capsys, *command):
        assert main(words) == 0, capsys.readouterr().err

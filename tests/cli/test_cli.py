import re

import pytest

import funmix_core as fx
from funmix_backends import get_backend
from funmix_core.cli import main


def test_demo_finds_the_materials(capsys):
    assert main(["demo", "--pixels", "2000"]) == 0
    out, err = capsys.readouterr()
    rows = re.findall(r"^synthetic \w+ +([\d.]+)% +([\d.]+)%", out, re.M)
    assert len(rows) == 6
    assert all(abs(float(found) - float(true)) < 1.5 for found, true in rows)
    assert float(re.search(r"library spectrum: ([\d.]+) dB", out)[1]) > 20
    assert "100%" in err


def test_demo_sre_is_the_papers():
    from funmix_core.cli._demo import _sre

    scene = fx.datasets.make_fields(
        fx.datasets.make_library(30, 40).spectra, size=15, n_endmembers=3
    )
    result = fx.fasun(scene.image, scene.library, 3)
    expected = fx.metrics.sre(scene.library_abundances(), result.library_abundances())
    assert _sre(scene, result) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["demo", "--backend", "abacus"], "unknown backend"),
        (["demo", "--device", "cuda"], "no device"),
        (["demo", "--pixels", "0"], "--pixels"),
        (["demo", "--pixels", "10000000000"], "size limit"),
        (["check", "--backend", "abacus"], "unknown backend"),
    ],
)
def test_errors_are_one_line(arguments, message, capsys):
    assert main(arguments) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_info_lists_every_backend(capsys):
    assert main(["info"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert [line.split()[0] for line in lines[1:]] == ["numpy", "torch", "jax", "cupy"]
    assert lines[1].endswith("cpu")


def test_check_passes_a_sound_backend_and_fails_a_faulty_one(capsys, monkeypatch):
    pytest.importorskip("torch")
    command = ["check", "--backend", "torch", "--device", "cpu"]
    assert main(command) == 0
    assert capsys.readouterr().out.count(" ok") == 14

    kind = type(get_backend("torch"))
    upload = kind.from_numpy

    def coarse(self, array):
        tensor = upload(self, array)
        return tensor.bfloat16().to(tensor.dtype) if tensor.is_floating_point() else tensor

    monkeypatch.setattr(kind, "from_numpy", coarse)
    assert main(command) == 1
    assert "MISMATCH" in capsys.readouterr().out

from pathlib import Path

import pytest

from funmix_core.io._arrays import _lazy


@pytest.fixture
def data():
    folder = Path(__file__).resolve().parents[2] / ".." / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public sample files are not in ../shared/data")
    return folder


@pytest.fixture
def everything_is_large(monkeypatch):
    monkeypatch.setattr(_lazy, "LAZY_BYTES", 0)
    for module in ("_lazy", "_raster", "_pixels"):
        monkeypatch.setattr(f"funmix_core.io._arrays.{module}.BLOCK_BYTES", 256)

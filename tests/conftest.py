import contextlib
import importlib
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.places import PLACES

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

with contextlib.suppress(ImportError):
    importlib.import_module("jax").config.update("jax_num_cpu_devices", 2)

SHARED = Path(__file__).resolve().parents[2] / "shared"


def pytest_addoption(parser):
    parser.addoption(
        "--require-backends",
        default="",
        help="backends whose absence is a failure, such as numpy,jax,torch:cuda,cupy",
    )


def pytest_sessionstart(session):
    for wanted in filter(None, session.config.getoption("--require-backends").split(",")):
        name, _, device = wanted.strip().replace("-", "_").partition(":")
        cases = [p for p in PLACES if p.backend == name and device in ("", p.device)]
        if not cases:
            raise pytest.UsageError(f"--require-backends: there is no case for {wanted!r}")
        if reason := cases[0].missing():
            raise pytest.UsageError(f"--require-backends: {reason}")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if (
            item.get_closest_marker("slow_on_jax")
            and item.callspec.params["place"].backend == "jax"
        ):
            item.add_marker("slow")


@pytest.fixture(params=PLACES, ids=str)
def place(request):
    """Each backend, device and dtype in turn."""
    if reason := request.param.missing():
        pytest.skip(reason)
    with request.param.mode():
        yield request.param


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.fixture
def jax():
    return pytest.importorskip("jax")


@pytest.fixture(scope="session")
def shared_scenes():
    """The module of reference scenes, which lies beside a checkout and is not distributed."""
    if not (SHARED / "scenes.py").exists():
        pytest.skip("the reference scenes are not beside this checkout")
    sys.path.insert(0, str(SHARED))
    sys.dont_write_bytecode, before = True, sys.dont_write_bytecode
    try:
        return importlib.import_module("scenes")
    finally:
        sys.path.remove(str(SHARED))
        sys.dont_write_bytecode = before

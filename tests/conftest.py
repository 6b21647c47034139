import gc
import inspect
import re
import sys
from contextlib import suppress
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest
import torch
from hypothesis import settings

import gpurecon
from benchmarks.common import DATA
from gpurecon.cli import main

SLOWEST_FILES = (
    "tracing/test_accuracy.py",
    "training/test_train.py",
    "test_examples.py",
    "tracing/test_cluster.py",
    "training/test_spine_training.py",
    "cultures/test_cultures.py",
    "spines/test_extraction.py",
    "nuclei/test_nuclei.py",
    "test_device_work.py",
    "test_docs.py",
    "napari_plugin/test_panels.py",
    "morphometry/test_groups.py",
    "training/test_labels.py",
    "nuclei/test_blocks.py",
)
NO_SIMULATED_GPU = "this torch is too old for the simulated GPU"
try:
    import simulated_gpu  # noqa: F401 (registers the device)

    HAS_SIMULATED_GPU = True
except ImportError:
    if torch.__version__ >= "2.10":
        raise
    HAS_SIMULATED_GPU = False
    sys.modules["simulated_gpu"] = ModuleType("simulated_gpu")  # so that other tests are collected

# It comes with torch's CUDA build, and crashes if it is imported after Mesa's OpenGL has loaded.
with suppress(ImportError):
    import triton  # noqa: F401

settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_collection_modifyitems(items):
    """The slowest files first, so that no worker is left alone with one at the end."""
    rank = {Path(__file__).parent / name: place for place, name in enumerate(SLOWEST_FILES)}
    items.sort(key=lambda item: rank.get(item.path, len(rank)))


def pytest_collection_finish():
    """Spare every later garbage collection the walk through the libraries that are loaded now."""
    gc.freeze()


def pytest_runtest_setup(item):
    """Skip the tests that use the simulated GPU, where torch cannot have one."""
    if not HAS_SIMULATED_GPU and hasattr(item, "function"):
        words = item.name + inspect.getsource(item.function)
        if re.search(r"simgpu|simulated_gpu|simulated\(|\bon_device\(", words):
            pytest.skip(NO_SIMULATED_GPU)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """Where the data folder exists, a test that lacks data fails."""
    report = yield
    is_skipped = report.skipped and not hasattr(report, "wasxfail")
    is_skipped = is_skipped and NO_SIMULATED_GPU not in str(report.longrepr)
    if is_skipped and "data" in item.fixturenames and DATA.is_dir():
        report.outcome, report.longrepr = (
            "failed",
            f"skipped, though {DATA} exists: {report.longrepr}",
        )
    return report


@pytest.fixture(scope="session")
def data():
    if not DATA.is_dir():
        pytest.skip("the public data sets are missing; set GPURECON_DATA to their folder")
    return DATA


@pytest.fixture(params=["simgpu", "cuda"])
def accelerator(request):
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("there is no CUDA device")
    return request.param


@pytest.fixture
def command(capsys):
    """Runs ``gpurecon ...``, and gives its exit status, standard output and standard error."""

    def run(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def refusal(command):
    """Runs a command that must fail as a user's fault, and gives its one line."""

    def run(*arguments):
        status, out, err = command(*arguments)
        assert (status, out) == (2, "")
        assert len(err.splitlines()) == 1, err
        return err

    return run


@pytest.fixture(scope="session")
def block():
    """A generated image of dense axons, and its true trees."""
    image, truth = gpurecon.generate_block((64, 96, 96), seed=3)
    image.flags.writeable = False
    return image, truth


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def spine_data(data, tmp_path_factory):
    """SpineTool's published meshes and labels."""
    from benchmarks.methods.spines import unpack

    return unpack(data, tmp_path_factory.mktemp("spinetool"))

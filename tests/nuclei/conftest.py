import pytest

from benchmarks.nuclei import ROLES
from gpurecon import count_nuclei, scenes


@pytest.fixture(scope="session")
def cortex():
    return scenes.cortex((48, 128, 128))


@pytest.fixture(scope="session")
def counted(cortex):
    return count_nuclei(cortex[0], **ROLES)

from functools import cache

import numpy as np
import pytest
from scipy.spatial import KDTree

from benchmarks.performance.device_work import CASES, simulated
from gpurecon.cli.checks.samples import METHODS

# Launches, waits, MB copied and MB held: up to a quarter above what each needs.
BUDGETS = {
    "kmeans": (480, 14, 6, 29),
    "mixture": (320, 14, 2, 68),
    "ellipsoids": (915, 15, 1, 17),
    "chords": (490, 20, 2, 210),
    "filters": (50, 3, 10, 12),
    "shearlets": (200, 3, 1, 19),
    "network": (106, 44, 12, 43),
    "trace": (6760, 240, 18, 89),
    "segment": (3670, 108, 11, 30),
    "spines": (1290, 86, 10, 165),
    "nuclei": (1825, 139, 26, 56),
    "cultures": (1820, 232, 24, 40),
}

on_device = cache(simulated)


@cache
def on_cpu(name):
    return CASES[name]("cpu")


@pytest.mark.parametrize("name", CASES)
def test_work_on_a_device_of_1_gb_is_bounded_and_gives_the_same_result(name):
    result, usage = on_device(name)
    used = usage.launches.total(), usage.syncs, usage.bytes_copied / 1e6, usage.peak_bytes / 1e6
    assert np.less_equal(used, BUDGETS[name]).all(), used
    if name in METHODS:  # the doctor's test compares the kernels
        assert len(result)
        expected = on_cpu(name)
        if name in ("trace", "cultures"):  # the network's rounding may move a column or a twig
            for one, other in ((result, expected), (expected, result)):
                assert (KDTree(one).query(other)[0] < 1).mean() > 0.98
        else:
            np.testing.assert_allclose(result, expected, atol=0.05)


@pytest.mark.xfail(
    raises=AssertionError,
    reason="the network's field differs between devices by rounding (about 5e-6), and the "
    "tracer's discrete choices of columns and joins turn that into other nodes",
)
@pytest.mark.parametrize("name", ["trace", "cultures"])
def test_a_device_gives_the_same_tracing_node_for_node(name):
    np.testing.assert_allclose(on_device(name)[0], on_cpu(name), atol=0.05)

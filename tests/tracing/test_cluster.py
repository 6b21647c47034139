"""Real schedulers and worker processes, on 127.0.0.1."""

import os
import signal
import subprocess
import sys
import threading
import time
from functools import partial

import numpy as np
import psutil
import pytest
import torch
import zarr
from distributed import Client, LocalCluster

import gpurecon
from gpurecon.runtime import workers
from gpurecon.runtime.cluster import dask_client

BLOCK = 48


@pytest.fixture(scope="module")
def store(block, tmp_path_factory):
    path = tmp_path_factory.mktemp("cluster") / "field.zarr"
    field = gpurecon.render_field(block[1], block[0].shape)
    zarr.create_array(path, data=np.tile(field, (2, 2, 1)), chunks=(BLOCK,) * 3)
    return path


@pytest.fixture(scope="module")
def expected(store):
    return gpurecon.trace_field(gpurecon.read_volume(store), block_size=BLOCK)


def in_threads(count):
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    return Client(n_workers=count, threads_per_worker=1, processes=False, protocol="tcp", **local)


def start(store, folder, *options):
    arguments = ["trace", store, "--input", "field", "--block-size", BLOCK, "--quiet", *options]
    arguments += ["--work-dir", folder / "work", "-o", folder / "out.swc"]
    return subprocess.Popen([sys.executable, "-m", "gpurecon", *map(str, arguments)])


def wait_for_blocks(process, folder, count):
    deadline = time.monotonic() + 120
    while len(saved := list(folder.glob("work/blocks/*/*.npz"))) < count:
        assert process.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return {path: path.stat().st_mtime_ns for path in saved}


def assert_written(folder, expected):
    expected.write_swc(folder / "expected.swc")
    np.testing.assert_array_equal(
        np.loadtxt(folder / "out.swc"), np.loadtxt(folder / "expected.swc")
    )


def test_a_killed_command_leaves_no_workers_and_resumes(store, expected, tmp_path):
    process = start(store, tmp_path, "--workers", 2)
    try:
        finished = wait_for_blocks(process, tmp_path, 3)
        family = [parent := psutil.Process(process.pid), *parent.children(recursive=True)]
        sockets = [socket for member in family for socket in member.net_connections()]
    finally:
        process.kill()
    assert process.wait() == -signal.SIGKILL
    assert {s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN} == {"127.0.0.1"}
    assert start(store, tmp_path).wait(120) == 0
    assert_written(tmp_path, expected)
    assert finished == {path: path.stat().st_mtime_ns for path in finished}
    alive = psutil.wait_procs(family, 10)[1]
    assert all(member.status() == psutil.STATUS_ZOMBIE for member in alive)


def test_a_killed_worker_of_the_users_scheduler_changes_nothing(store, expected, tmp_path, block):
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        victim = next(iter(client.run(os.getpid).values()))
        process = start(store, tmp_path, "--scheduler", cluster.scheduler_address)
        try:
            wait_for_blocks(process, tmp_path, 3)
            os.kill(victim, signal.SIGKILL)
            assert process.wait(120) == 0
        finally:
            process.kill()
        assert_written(tmp_path, expected)

        remote = gpurecon.trace(block[0], block_size=BLOCK, client=client)
    assert gpurecon.compare(gpurecon.trace(block[0], block_size=BLOCK), remote)["neuron_f1"] > 0.999


def test_only_the_workers_need_the_device_and_it_is_recorded(store, monkeypatch):
    """The workers are threads here, and only they find a "card"."""
    resolve, main = workers.resolve_device, threading.current_thread()

    def with_card(device, like=None):
        has_card = device == "card" and threading.current_thread() is not main
        return resolve("simgpu" if has_card else device, like)

    monkeypatch.setattr(workers, "resolve_device", with_card)
    field = gpurecon.read_volume(store).data[0, :BLOCK, :BLOCK]
    with pytest.raises(gpurecon.DeviceError):
        gpurecon.trace_field(field, device="card", block_size=BLOCK)
    with in_threads(1) as client:
        forest = gpurecon.trace_field(field, device="card", block_size=BLOCK, client=client)
        assert forest.provenance["device"] == "simgpu:0"
        with pytest.raises(gpurecon.DeviceError, match="cuda:99"):
            gpurecon.trace_field(field, device="cuda:99", block_size=BLOCK, client=client)


def test_a_machines_workers_spread_over_its_gpus(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(workers, "resolve_device", lambda device: torch.device("cuda"))
    with in_threads(4) as client:

        def chosen(asked):
            submit = partial(client.submit, workers.spread_over_gpus, asked, pure=False)
            return sorted(client.gather([submit(workers=[one]) for one in client.nthreads()]))

        assert chosen("auto") == ["cuda:0", "cuda:0", "cuda:1", "cuda:1"]
        assert chosen("cuda:1") == ["cuda:1"] * 4


def test_local_workers_keep_their_allocator_and_leave_our_environment(monkeypatch):
    monkeypatch.delenv("MALLOC_TRIM_THRESHOLD_", raising=False)
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "64")
    before = dict(os.environ)
    with dask_client(1, None) as client:
        (environment,) = client.run(lambda: psutil.Process().environ()).values()
        (callbacks,) = client.run(lambda dask_worker: list(dask_worker.periodic_callbacks)).values()
    assert "heartbeat" in callbacks
    assert "profile" not in callbacks
    assert "MALLOC_TRIM_THRESHOLD_" not in environment
    assert environment["MKL_NUM_THREADS"] == environment["OMP_NUM_THREADS"]
    assert environment["OPENBLAS_NUM_THREADS"] == environment["OMP_NUM_THREADS"]
    assert dict(os.environ) == before


def test_a_script_without_a_guard_gets_one_line(tmp_path):
    (tmp_path / "script.py").write_text("""
import sys, numpy, gpurecon
try:
    gpurecon.trace_field(numpy.zeros((32, 32, 32)), workers=2)
except gpurecon.GpureconError as error:
    sys.exit(str(error))
""")
    line = [sys.executable, tmp_path / "script.py"]
    (message,) = subprocess.run(line, capture_output=True, timeout=200).stderr.splitlines()
    assert b'if __name__ == "__main__":' in message

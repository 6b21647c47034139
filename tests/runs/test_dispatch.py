"""Workers that fail or leave. They are threads of this process, on 127.0.0.1."""

import logging
from functools import partial

import pytest
from distributed import Client, LocalCluster, get_worker

from gpurecon import DeviceError, InputError, SettingsError
from gpurecon.runtime import dispatch
from gpurecon.runtime.cluster import run_tasks

attempts = []


@pytest.fixture
def client(monkeypatch):
    monkeypatch.setattr(dispatch, "_POLL_SECONDS", 0.02)
    monkeypatch.setattr(dispatch, "_QUIET_SECONDS", 0.05)
    attempts.clear()
    local = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **local) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def square(number, error=None, failing=()):
    attempts.append(get_worker().address)
    if get_worker().address in failing:
        raise error
    return number**2


def squares(client, count, *fault):
    tasks = ((n, partial(square, n, *fault)) for n in range(count))
    return dict(run_tasks(tasks, client))


def test_a_task_that_fails_on_one_worker_is_done_by_another(client, caplog):
    faulty = min(client.nthreads())
    for error in (InputError("not mounted"), DeviceError("no card"), RuntimeError("ECC error")):
        caplog.clear()
        assert squares(client, 8, error, [faulty]) == {n: n**2 for n in range(8)}
        (warning,) = (r.getMessage() for r in caplog.records if r.name.startswith("gpurecon"))
        assert (faulty in warning, str(error) in warning) == (True, True)


def test_a_task_that_fails_on_every_worker_gives_its_error(client):
    workers = sorted(client.nthreads())
    assert str(squares(client, 1, InputError("damaged"), workers)[0]) == "damaged"
    assert sorted(attempts) == workers
    for error, count in [(ZeroDivisionError("a bug"), 3), (SettingsError("a bad setting"), 1)]:
        attempts.clear()
        with pytest.raises(type(error), match=str(error)):
            squares(client, 1, error, workers)
        assert len(attempts) == count


def test_it_is_said_once_that_no_workers_are_left_and_new_ones_go_on(client):
    said = []

    class StartsAWorker(logging.Handler):
        def emit(self, record):
            said.append(record.getMessage())
            client.cluster.scale(1)

    client.retire_workers(list(client.nthreads()))
    client.cluster.scale(0)
    dispatch.logger.addHandler(handler := StartsAWorker())
    try:
        assert squares(client, 5) == {n: n**2 for n in range(5)}
    finally:
        dispatch.logger.removeHandler(handler)
    assert ["has no workers" in line for line in said] == [True]


def test_a_lost_scheduler_is_one_error(client):
    results = run_tasks(((n, partial(square, n)) for n in range(50)), client)
    next(results)
    client._timeout = 0.1  # or it tries to reconnect for half a minute
    client.cluster.close()
    with pytest.raises(InputError, match="scheduler is gone"):
        list(results)

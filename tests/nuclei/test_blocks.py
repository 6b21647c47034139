import json

import numpy as np
import pandas as pd
import pytest
import zarr
from distributed import Client

import gpurecon
from benchmarks.nuclei import ROLES
from gpurecon import count_nuclei
from gpurecon.nuclei import plan
from gpurecon.nuclei.blocks import FindNuclei

ROLE_FLAGS = "--nuclear", 0, "--neuronal", 1, "--vessel", 2


@pytest.fixture
def file(cortex, tmp_path):
    gpurecon.write_volume(tmp_path / "a.zarr", cortex[0])
    return tmp_path / "a.zarr"


def assert_alike(table, whole):
    columns = ["label", "z", "y", "x", "volume", "feret", "type", "counted"]
    pd.testing.assert_frame_equal(table[columns], whole.table[columns], rtol=0.03, atol=0.01)


def test_workers_write_zarr_and_a_later_plain_run_removes_it(file, counted, tmp_path, command):
    start = "nuclei", file, "-o", (out := tmp_path / "out"), *ROLE_FLAGS
    status, said, _ = command(*start, "--block-size", 48, "--workers", 1)
    assert status == 0
    assert counted.describe_frame().split("(")[0] in said
    assert_alike(pd.read_csv(out / "nuclei.csv"), counted)
    for name, whole in (("labels", counted.labels), ("vessels", counted.vessels)):
        assert (zarr.open(out / f"{name}.zarr")["0"][:] == np.asarray(whole)).mean() > 0.999
    assert not (out / "labels.tif").exists()
    assert command(*start)[0] == 0
    assert sorted(path.name for path in out.glob("[lv]*")) == ["labels.tif", "vessels.tif"]


def test_a_users_client_takes_an_array_and_a_file_that_stays_lazy(
    cortex, counted, file, monkeypatch
):
    monkeypatch.setattr(plan, "held", lambda view: view)
    local = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, n_workers=1, threads_per_worker=1, **local) as client:
        for image in (cortex[0], file):
            assert_alike(count_nuclei(image, client=client, block_size=48, **ROLES).table, counted)


def test_an_interrupted_run_resumes_and_a_damaged_block_is_made_again(
    file, counted, tmp_path, monkeypatch
):
    options, calls, work = (
        {"work_dir": tmp_path / "w", "block_size": 48, **ROLES},
        [],
        FindNuclei.__call__,
    )

    def failing_once(job, pixels, tile, device):
        calls.append(tile.core)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return work(job, pixels, tile, device)

    monkeypatch.setattr(FindNuclei, "__call__", failing_once)
    with pytest.raises(KeyboardInterrupt):
        count_nuclei(file, **options)
    first, _ = sorted(tmp_path.glob("w/blocks/*/*.npz"))
    first.write_bytes(first.read_bytes()[:100])
    assert_alike(count_nuclei(file, **options).table, counted)
    assert calls.count(calls[0]) == 2
    assert calls.count(calls[1]) == 1
    assert json.loads((tmp_path / "w/run.json").read_text())["format_version"] == 1


def test_a_work_folder_of_other_work_is_refused(cortex, tmp_path):
    image, options = cortex[0].data[0, :24, :64, :64], {"work_dir": tmp_path}
    count_nuclei(image, **options)
    with pytest.raises(gpurecon.InputError, match="other input"):
        count_nuclei(image[::-1], **options)
    with pytest.raises(gpurecon.InputError, match="neck_share"):
        count_nuclei(image, settings=gpurecon.NucleiSettings(neck_share=0.5), **options)
    with pytest.raises(gpurecon.InputError, match="other work"):
        gpurecon.trace(image, **options)


def test_blocks_that_a_sparse_store_lacks_hold_nothing(cortex, counted, tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "held", lambda view: view)  # as for a stack too large for memory
    image = cortex[0].data[0]
    store = zarr.create_array(
        tmp_path / "a.zarr", shape=(48, 128, 512), dtype="u2", chunks=(64,) * 3
    )
    store[..., 256:384] = image
    found = count_nuclei(tmp_path / "a.zarr", block_size=48, work_dir=tmp_path / "w")
    assert len(found.table) == pytest.approx(len(counted.table), abs=1)
    assert 256 < found.frame[2, 0] < found.frame[2, 1] < 384
    assert found.counted_volume == np.diff(found.frame).prod()
    assert list(tmp_path.glob("w/blocks/*/*.npz"))
    assert not list(tmp_path.glob("w/blocks/*/*_0.npz"))

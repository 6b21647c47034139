"""A block run never mixes two inputs, two plans or two runs. The job here only adds up voxels."""

import shutil
import tempfile
from dataclasses import dataclass

import numpy as np
import pytest
import zarr

import gpurecon
from gpurecon import InputError
from gpurecon.blocks.run import BlockRun
from gpurecon.blocks.work_folder import FolderFormat, WorkFolder
from gpurecon.imaging.tiling import sample_blocks
from gpurecon.io.images import open_volume
from gpurecon.runtime.workers import Devices
from gpurecon.structures.volume import LostInputError

FORMAT = FolderFormat("sums", 1, ("sum",))
SIDE, BLOCKS = 32, 4


@dataclass
class Sum:
    level: float
    calls: list
    margin: int = 0

    def __call__(self, pixels, tile, device):
        self.calls.append(tile.core[2].start // SIDE)
        return {"sum": np.array([(pixels - self.level).sum()])}


def image(seed=0):
    """Noise that gets brighter from block to block."""
    noise = np.random.default_rng(seed).integers(1, 100, (4, SIDE, BLOCKS * SIDE))
    return (noise + 100 * (np.arange(BLOCKS * SIDE) // SIDE)).astype("u2")


def expected(pixels):
    return (pixels - pixels.mean()).reshape(-1, BLOCKS, SIDE).sum((0, 2))


def begin(source, work, calls=None):
    """Return the results, of which none is made yet. The plan is the image's mean."""
    volume = open_volume(source)
    run = BlockRun.open(volume, SIDE, work and WorkFolder(work, FORMAT), {})
    level = run.saved_plan(lambda record: record["level"])
    if level is None:
        level = float(np.mean(list(sample_blocks(volume.channel(), SIDE, BLOCKS))))
    job = Sum(level, [] if calls is None else calls)
    return run.results(job, volume.channel(), {"level": level}, Devices.choose("cpu"), None)


def finish(results):
    return [arrays["sum"][0] for _, arrays in sorted(results, key=lambda pair: pair[0])]


@pytest.fixture
def store(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=image(), chunks=(4, SIDE, SIDE))
    return tmp_path / "a.zarr"


@pytest.fixture
def work(tmp_path):
    return tmp_path / "work"


def test_a_work_folder_takes_one_run_at_a_time(work):
    first, early, late = begin(image(), work), begin(image(1), work), begin(image(1), work)
    begun = next(first)
    with pytest.raises(InputError, match="in use by another run"):
        begin(image(1), work)
    with pytest.raises(InputError, match="in use by another run"):
        next(early)
    assert finish([begun, *first]) == pytest.approx(expected(image()))
    with pytest.raises(InputError, match="another run has just used it"):
        next(late)
    assert finish(begin(image(), work)) == pytest.approx(expected(image()))
    assert {path.name for path in work.iterdir()} == {"blocks", "run.json"}


@pytest.mark.parametrize("has_folder", [True, False])
@pytest.mark.parametrize("changed", [np.s_[:], np.s_[0, 0, 0]], ids=["all", "one voxel"])
def test_an_input_that_changes_during_the_run_is_refused(store, work, changed, has_folder):
    results = begin(store, work if has_folder else None)
    next(results)
    zarr.open_array(store)[changed] = image(1)[changed] + 1
    with pytest.raises(InputError, match="changed while it was being read"):
        finish(results)
    if has_folder:
        with pytest.raises(InputError, match="made from other input"):
            finish(begin(store, work))


def test_an_input_that_is_only_written_again_is_not(store, work):
    results = begin(store, work)
    begun = next(results)
    zarr.open_array(store)[:, :, :SIDE] = image()[:, :, :SIDE]
    assert finish([begun, *results]) == pytest.approx(expected(image()))


def test_a_plan_is_not_taken_to_an_image_that_only_begins_alike(work):
    results = begin(image(), work)
    next(results), results.close()
    other = image()
    other[:, :, SIDE:] *= 3
    with pytest.raises(InputError, match="made from other input"):
        begin(other, work)


def test_a_mended_chunk_gives_the_undisturbed_result(store, work, caplog):
    chunk, calls = store / "c/0/0/3", []
    sound = chunk.read_bytes()
    chunk.write_bytes(sound[:50])
    for _ in range(2):
        with pytest.raises(InputError, match="1 of 4 blocks failed"):
            finish(begin(store, work, calls))
    assert calls == [0, 1, 2]  # while the plan comes out the same, finished blocks are kept
    chunk.write_bytes(sound)
    assert finish(begin(store, work)) == pytest.approx(expected(image()))
    assert "3 finished blocks are made again" in caplog.text


def test_any_damage_to_a_saved_block_is_noticed_and_drafts_are_cleared(work, rng):
    finish(begin(image(), work))
    block, draft = work / "blocks/0/0_1.npz", work / "blocks/0/.0123456789ab.partial"
    sound = block.read_bytes()
    draft.touch()
    for place in rng.choice(len(sound), 60, replace=False):
        block.write_bytes(sound[:place] + bytes([sound[place] ^ 0x55]) + sound[place + 1 :])
        assert finish(begin(image(), work)) == pytest.approx(expected(image()))
    assert not draft.exists()


def test_a_result_that_reads_its_folder_later_takes_no_other_runs_blocks(work):
    finish(begin(image(), work))
    folder = WorkFolder(work, FORMAT)
    BlockRun.open(gpurecon.Volume(image()), SIDE, folder, {})
    shutil.rmtree(work)
    finish(begin(image(1), work))
    with pytest.raises(InputError, match="has lost a block"):
        folder[0, 0, 0]


def test_blocks_can_be_asked_for_in_rounds(work):
    run = BlockRun.open(gpurecon.Volume(image()), SIDE, WorkFolder(work, FORMAT), {})
    job, devices = Sum(image().mean(), []), Devices.choose("cpu")
    with run.started(job, image(), {}) as active:
        for chosen in ([2], [1, 2]):
            sums = finish(active.results([(0, 0, x) for x in chosen], devices, None))
            assert sums == pytest.approx(expected(image())[chosen])
    assert job.calls == [2, 1]


def test_only_abandoned_temporary_folders_are_removed(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    alive = WorkFolder(None, FORMAT)
    alive.write_block((0, 0, 0), {"sum": [1], "checksum": 0})
    shutil.copytree(alive.path, f"{alive.path}-of-a-killed-run")
    new = WorkFolder(None, FORMAT)
    assert set(tmp_path.iterdir()) == {alive.path, new.path}
    del alive, new
    assert not list(tmp_path.iterdir())


def test_a_store_that_vanishes_ends_the_run_at_once_and_resumes_when_it_is_back(store, work):
    results = begin(store, work)
    next(results)
    store.rename(store.with_name("gone"))
    with pytest.raises(LostInputError):
        finish(results)
    store.with_name("gone").rename(store)
    assert finish(begin(store, work)) == pytest.approx(expected(image()))


def test_a_plan_stays_in_doubt_until_a_run_ends_without_failures(store, work):
    chunk = store / "c/0/0/3"
    sound = chunk.read_bytes()
    chunk.write_bytes(sound[:50])
    with pytest.raises(InputError, match="1 of 4 blocks failed"):
        finish(begin(store, work))
    interrupted = begin(store, work)
    next(interrupted)
    interrupted.close()
    chunk.write_bytes(sound)
    assert finish(begin(store, work)) == pytest.approx(expected(image()))
    assert WorkFolder(work, FORMAT).earlier_run["has_failures"] is False

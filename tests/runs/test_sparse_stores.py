"""In a store the size of a brain, each method does only the work that two small islands need."""

import threading

import numpy as np
import pytest
import zarr
from scipy import ndimage

import gpurecon
from gpurecon.blocks import stored
from gpurecon.nuclei.counting import plane_counts
from gpurecon.runtime import progress
from gpurecon.structures.boxes import Occupancy, grid_box
from gpurecon.structures.volume import LazyArray

BRAIN = (10_000, 20_000, 30_000)
CORNERS = [(0, 0, 0), (8960, 17_920, 26_880)]


def brain(path, content, corners=CORNERS):
    store = zarr.create_array(path, shape=BRAIN, chunks=content.shape, dtype=content.dtype)
    for corner in corners:
        store[tuple(map(slice, corner, np.add(corner, content.shape)))] = content
    return path


def imaged(solid):
    return (
        np.random.default_rng(0)
        .poisson(300 + 400 * ndimage.gaussian_filter(solid * 1.0, 0.8))
        .astype("u2")
    )


@pytest.fixture(autouse=True)
def few_tiles():
    def watch(stage, done, total):
        assert total < 20, stage

    with gpurecon.watch_progress(watch):
        yield


def test_nuclei(tmp_path):
    z, y, x = np.indices((16, 64, 64))
    image = imaged((z - 8) ** 2 + (y % 16 - 8) ** 2 + (x % 16 - 8) ** 2 < 12)
    settings = gpurecon.NucleiSettings(method="threshold")
    found = gpurecon.count_nuclei(
        brain(tmp_path / "a.zarr", image), settings=settings, block_size=64
    )
    centres = [(8, y, x) for y in range(8, 64, 16) for x in range(8, 64, 16)]
    expected = np.concatenate([np.add(centres, corner) for corner in CORNERS])
    assert sorted(found.centres.round().tolist()) == expected.tolist()
    assert image.size < found.counted_volume <= 2 * image.size


def test_tissue(tmp_path, monkeypatch):
    monkeypatch.setattr("gpurecon.tissue.segmentation._TILE_VOX", 64)  # to be quick
    z, y, _ = np.indices((16, 32, 32))
    image = imaged((z - 8) ** 2 + (y - 16) ** 2 < 12)
    alone = gpurecon.segment(image).table
    tissue = gpurecon.segment(brain(tmp_path / "a.zarr", image))
    assert tissue.table["volume"].tolist() == pytest.approx([alone["volume"][0]] * 2, rel=0.1)
    assert tissue.table["y"].tolist() == pytest.approx([16, 17_936], abs=1)
    assert len(stored.nonzero_tiles(tissue.labels, 256)) == 2


def test_spines(tmp_path):
    stack = gpurecon.scenes.dendrite(2)[0]
    image, size = np.asarray(stack.data[0]), stack.voxel_size
    corners = [(0, 0, 0), tuple(np.multiply(image.shape, 64))]
    alone = gpurecon.spines.extract_spines(stack)
    found = gpurecon.spines.extract_spines(
        brain(tmp_path / "a.zarr", image, corners), voxel_size=size
    )
    tips = np.concatenate([alone.tips + np.multiply(corner, size) for corner in corners])
    assert len(alone.tips) == 2
    np.testing.assert_allclose(found.tips, tips, atol=0.3)
    volumes = [mesh.volume for mesh in found.meshes()]
    assert volumes == pytest.approx([mesh.volume for mesh in alone.meshes()] * 2, rel=0.3)


@pytest.mark.parametrize("fill", [False, True])
def test_counts_and_islands_agree_with_the_whole_array(fill, rng, monkeypatch):
    monkeypatch.setattr(stored, "LARGEST_WHOLE_VOXELS", 0)
    monkeypatch.setattr(stored, "_ISLAND_GRID_VOX", 4)
    monkeypatch.setattr("gpurecon.nuclei.counting._TILE_VOX", 8)
    for count in (0, 3, 20, 60):
        whole, is_stored = np.full((22, 30, 41), fill), np.zeros((22, 30, 41), bool)
        chunks = rng.integers((6, 8, 11), size=(count, 3))
        for box in (grid_box(index, 4, whole.shape) for index in chunks):
            whole[box], is_stored[box] = rng.random(whole[box].shape) < 0.5, True
        listed = Occupancy((4, 4, 4), chunks)
        lazy = LazyArray(whole.shape, whole.dtype, whole.__getitem__, lambda listed=listed: listed)

        counts = plane_counts(np.array([(3, 20), (0, 30), (9, 40)]), lazy)
        for along, others in zip(counts, [(1, 2), (0, 2), (0, 1)], strict=True):
            np.testing.assert_array_equal(along, whole[3:20, :, 9:40].sum(others))
        assert sum(whole[tile.core].sum() for tile in stored.nonzero_tiles(lazy, 8)) == whole.sum()
        covered = np.zeros(whole.shape, int)
        for box in stored.stored_islands(lazy):
            covered[box] += 1
        assert (covered.max() <= 1, covered[is_stored].all()) == (True, True)


def test_a_stage_with_nothing_to_count_shows_its_time(monkeypatch):
    shown = threading.Event()
    monkeypatch.setattr(progress, "_PATIENCE_SECONDS", 0.01)
    monkeypatch.setattr("sys.stderr.write", lambda text: "sampling: 00:" in text and shown.set())
    with progress.progress_stage("sampling", True):
        assert shown.wait(30)

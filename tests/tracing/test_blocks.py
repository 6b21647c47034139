import json
import shutil
from functools import cache

import numpy as np
import pytest
import tifffile
import zarr
from shapes import forks_and_tips, polylines

import gpurecon
from gpurecon import InputError, TraceSettings, compare, read_volume, render_field, trace_field
from gpurecon.tracing.blocks.job import TraceBlock


@pytest.fixture(scope="module")
def field(block):
    return render_field(block[1], block[0].shape)


@pytest.fixture
def store(field, tmp_path):
    zarr.create_array(tmp_path / "field.zarr", data=field, chunks=(16, 16, 16))
    return tmp_path / "field.zarr"


@pytest.fixture
def traced_blocks(monkeypatch):
    """The corner of each block that is traced in this process."""
    seen, trace = [], TraceBlock.__call__

    def spy(job, pixels, tile, device):
        seen.append(tuple(part.start for part in tile.core))
        return trace(job, pixels, tile, device)

    monkeypatch.setattr(TraceBlock, "__call__", spy)
    return seen


def assert_same(first, second):
    np.testing.assert_array_equal(first.points, second.points)
    np.testing.assert_array_equal(first.parent, second.parent)


AXONS_AT_SEAMS = {
    "in a face": [[31.5, 10, 0], [31.5, 50, 95]],
    "along an edge": [[31.5, 63.5, 0], [31.5, 63.5, 95]],
    "through corners": [[0, 0, 0], [95, 95, 95]],
    "grazing": [[27, 10, 0], [36, 12, 95]],
    "at the overlap": [[34.5, 10, 0], [34.5, 12, 95]],
    "weaving": [[31.5 + 5 * np.sin(x / 8), 20, x] for x in range(96)],
}
STOPS_SHORT_OF_THE_FACES = pytest.mark.xfail(
    raises=AssertionError,
    reason="an axon midway between four rows of voxels gets spare columns beside each end, in one "
    "piece too; its tips stop growing at those, 1.5 voxels short of the volume's faces",
)


@cache
def traced_across_seams(name):
    """Return an axon's true tracing, and the tracing of its field in blocks of 32 voxels."""
    gold = polylines(AXONS_AT_SEAMS[name])
    return gold, trace_field(render_field(gold, (96, 96, 96)), block_size=32)


@pytest.mark.parametrize("name", AXONS_AT_SEAMS)
def test_an_axon_at_a_seam_appears_once_and_whole(name):
    gold, forest = traced_across_seams(name)
    assert (len(forest.roots), forks_and_tips(forest)) == (1, (0, 2))
    assert compare(gold, forest, tolerance=2)["neuron_f1"] == 1
    in_one_piece = trace_field(render_field(gold, (96, 96, 96)))
    assert forest.cable_length == pytest.approx(in_one_piece.cable_length, rel=0.02)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=STOPS_SHORT_OF_THE_FACES) if name == "along an edge" else name
        for name in AXONS_AT_SEAMS
    ],
)
def test_an_axon_at_a_seam_has_its_true_length(name):
    gold, forest = traced_across_seams(name)
    assert forest.cable_length == pytest.approx(gold.cable_length, rel=0.02)


@pytest.mark.parametrize("method", ["ridge", "network"])
def test_an_image_in_blocks_agrees_with_the_whole(block, method):
    whole, pieced = (gpurecon.trace(block[0], field=method, block_size=n) for n in (None, 48))
    assert compare(whole, pieced)["cable_f1"] > 0.98
    assert pieced.cable_length == pytest.approx(whole.cable_length, rel=0.03)


def test_a_huge_sparse_store_costs_only_its_occupied_blocks(tmp_path, traced_blocks):
    array = zarr.create_array(
        tmp_path / "brain.zarr", shape=(20_480,) * 3, chunks=(64,) * 3, dtype="f4"
    )
    line = polylines([[30, 30, 10], [40, 20, 300]])
    array[5120:5184, 256:320, 9984:10304] = render_field(line, (64, 64, 320))
    forest = trace_field(read_volume(tmp_path / "brain.zarr"))
    assert traced_blocks == [(5120, 256, 9984), (5120, 256, 10240)]
    assert len(forest.roots) == 1
    assert forest.points[:, 2].max() == pytest.approx(9984 + 300, abs=1.5)


def test_zero_padding_around_tissue_is_not_traced(block):
    padded = np.pad(block[0] + 500, 32)
    forest = gpurecon.trace(padded, block_size=64)
    moved = gpurecon.Forest(block[1].points + 32, block[1].parent)
    assert compare(moved, forest)["cable_precision"] > 0.93


@pytest.mark.parametrize("kind", ["plain", "tiled", "slices"])
def test_tiff_files_give_what_the_array_gives(field, tmp_path, kind):
    path = tmp_path / ("slices" if kind == "slices" else "field.tif")
    if kind == "slices":
        path.mkdir()
        for z, plane in enumerate(field):
            tifffile.imwrite(path / f"z{z}.tif", plane)
    else:
        options = {"tile": (16, 16), "compression": "zlib"} if kind == "tiled" else {}
        tifffile.imwrite(path, field, bigtiff=True, **options)
    assert_same(trace_field(read_volume(path), block_size=48), trace_field(field, block_size=48))


def test_resuming_traces_only_what_is_missing_or_damaged(store, tmp_path, traced_blocks):
    options = {"block_size": 48, "work_dir": tmp_path / "work"}
    first = trace_field(read_volume(store), **options)
    (tmp_path / "work/blocks/0/1_1.npz").unlink()
    (tmp_path / "work/blocks/1/0_0.npz").write_bytes(b"PK")
    traced_blocks.clear()
    moved = shutil.move(store, tmp_path / "moved.zarr")
    assert_same(trace_field(read_volume(moved), **options), first)
    assert traced_blocks == [(0, 48, 48), (48, 0, 0)]


def test_a_work_folder_of_other_work_is_refused_with_the_reason(field, tmp_path):
    options = {"block_size": 48, "work_dir": tmp_path}
    trace_field(field, **options)
    changed = field.copy()
    changed[-1, -1, -1] = 0.123
    for image, change, reason in [
        (field, {"block_size": 64}, "block size = 48, not 64"),
        (field, {"settings": TraceSettings(threshold=0.77)}, "threshold = .*, not 0.77"),
        (field[1:], {}, "input shape"),
        (changed, {}, "other input.*block ._1_1"),
        (field, {"work_dir": tmp_path / "blocks"}, "holds other files"),
    ]:
        with pytest.raises(InputError, match=reason):
            trace_field(image, **{**options, **change})
    record = json.loads((tmp_path / "run.json").read_text())
    (tmp_path / "run.json").write_text(json.dumps({**record, "format_version": 3}))
    with pytest.raises(InputError, match="upgrade"):
        trace_field(field, **options)


def test_an_unreadable_block_is_named_and_the_others_are_kept(
    store, field, tmp_path, refusal, command
):
    chunk = store / "c/0/0/0"
    chunk.parent.mkdir(parents=True, exist_ok=True)
    good = chunk.read_bytes() if chunk.exists() else None  # a chunk of zeros is not stored
    chunk.write_bytes(b"not zstd")
    arguments = ["trace", store, "--input", "field", "--block-size", 48, "--quiet"]
    arguments += ["--work-dir", tmp_path / "work", "-o", tmp_path / "out.swc"]
    assert "block 0_0_0 (z 0:48, y 0:48, x 0:48)" in refusal(*arguments)
    assert len(list(tmp_path.glob("work/blocks/*/*.npz"))) == 7
    chunk.write_bytes(good) if good else chunk.unlink()
    assert command(*arguments)[0] == 0
    expected = trace_field(field, block_size=48).cable_length
    assert gpurecon.read_swc(tmp_path / "out.swc").cable_length == pytest.approx(expected)

"""Following seeds through a volume far too large to trace, which is rendered where it is read."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from distributed import Client
from shapes import polylines

import gpurecon
from gpurecon import Forest
from gpurecon.assembly.coverage import Coverage
from gpurecon.structures.boxes import box_origin, box_shape
from gpurecon.structures.joins import Joins
from gpurecon.structures.volume import LazyArray
from gpurecon.tracing import Frame, trace_onward
from gpurecon.tracing.blocks.job import TraceBlock
from gpurecon.tracing.follow.leads import LeadFinder

BLOCK = 48
SHAPE = (4800, 4800, 4800)
# It forks, one branch leaves the volume, and the other has a gap that spans a face between blocks.
NEURON = Forest(
    [[120, 120, 215], [120, 120, 170], [122, 160, 130], [120, 120, 0], [124, 186, 110],
     [124, 197, 102], [125, 230, 78]],
    [-1, 0, 1, 1, 2, -1, 5],
    units="voxel",
)  # fmt: skip
WHOLE_NEURON = replace(NEURON, parent=[-1, 0, 1, 1, 2, 4, 5])
CROSSING = polylines([[127, 20, 70], [127, 170, 70], [127, 170, 0]])
SEED = NEURON.points[:1]


def read(box):
    trees = Forest.concatenate([NEURON, CROSSING])
    return gpurecon.render_field(trees, box_shape(box), origin=box_origin(box).tolist())


BRAIN = gpurecon.Volume(LazyArray(SHAPE, np.dtype(np.float32), read))


def follow(seeds=SEED, **options):
    return gpurecon.trace_field(BRAIN, seeds=seeds, block_size=BLOCK, scale=1, **options)


def blocks_of(forest):
    return {tuple(row) for row in (forest.sample_cable(1)[0] // BLOCK).astype(int).tolist()}


def assert_same(first, second):
    np.testing.assert_array_equal(first.parent, second.parent)
    np.testing.assert_array_equal(first.points, second.points)


@pytest.fixture(scope="module")
def followed():
    return follow()


@pytest.fixture
def traced_blocks(monkeypatch):
    """The list of the blocks that are traced from now on."""
    indices, original = [], TraceBlock.__call__

    def recorded(job, pixels, tile, device):
        indices.append(tuple(box_origin(tile.core) // BLOCK))
        return original(job, pixels, tile, device)

    monkeypatch.setattr(TraceBlock, "__call__", recorded)
    return indices


def test_the_neuron_is_found_whole_and_little_else_is_read(followed):
    assert gpurecon.compare(WHOLE_NEURON, followed)["neuron_f1"] > 0.98
    search = followed.provenance["following"]
    assert search["blocks"] <= 2 * len(blocks_of(WHOLE_NEURON))
    [(neuron, reason, *place)] = search["stops"]
    assert (neuron, reason, place) == (1, "face", pytest.approx([120, 120, 0], abs=3))


def test_a_limit_stops_it_and_a_later_run_traces_no_block_twice(
    followed, tmp_path, traced_blocks, caplog
):
    limited = follow(max_blocks=4, work_dir=tmp_path)
    assert len(traced_blocks) == limited.provenance["following"]["blocks"] == 4
    assert {stop[1] for stop in limited.provenance["following"]["stops"]} == {"limit"}
    assert "neuron 1 has reached its limit of 4 blocks" in caplog.text

    both = follow(np.vstack([SEED, CROSSING.points[0]]), work_dir=tmp_path)
    assert gpurecon.compare(Forest.concatenate([WHOLE_NEURON, CROSSING]), both)["neuron_f1"] > 0.98
    assert_same(follow(work_dir=tmp_path), followed)  # whatever else the folder holds
    assert len(traced_blocks) == len(set(traced_blocks))


def test_an_interrupted_run_resumes_on_two_workers_to_the_same_tree(followed, tmp_path):
    def interrupt(stage, done, total):
        if stage == "following" and done == 5:
            raise KeyboardInterrupt

    with gpurecon.watch_progress(interrupt), pytest.raises(KeyboardInterrupt):
        follow(work_dir=tmp_path)
    assert len(list(tmp_path.glob("blocks/*/*.npz"))) == 5
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with Client(n_workers=2, threads_per_worker=1, processes=False, **local) as client:
        assert_same(follow(work_dir=tmp_path, client=client), followed)


def test_tracing_onward_adds_only_what_the_tracing_lacks(followed):
    known = followed.select(followed.points[:, 1] < 140)  # the branch ends early
    known = replace(known, origin=(0, 50, 0)).in_units("um", (2, 2, 2))
    tip = known.points[known.points[:, 1].argmax()]
    rest = trace_onward(known, BRAIN, tip)
    assert (rest.units, rest.is_soma.any()) == ("um", False)
    np.testing.assert_allclose(rest.points[rest.roots], [tip])
    missing = followed.select(followed.points[:, 1] >= 140)
    assert gpurecon.compare(missing, rest.in_units("voxel"))["neuron_f1"] > 0.97
    assert len(trace_onward(followed, BRAIN, SEED[0])) == 1


@pytest.mark.parametrize(
    ("likely", "has_soma", "is_tried"),
    [([0, 1], False, True), ([0], False, False), ([1], False, False), ([0, 1], True, False)],
)
def test_a_tree_that_may_be_joined_is_followed_until_it_has_a_soma(likely, has_soma, is_tried):
    # Three trees in a row: the neuron, a short piece, and one that runs out of the traced block.
    trees = polylines(*([[48, 48, x] for x in ends] for ends in [(40, 50), (52, 55), (57, 97)]))
    joins = Joins(np.array([[1, 2], [3, 4]]), np.array([0.01, 0.01]))  # the solver has cut both
    trees = replace(trees, neuron=[7], types=[0, 0, 0, 0, has_soma, 0], joins=joins)
    finder = LeadFinder(Coverage.of([(0, 0, 0)], 96), SHAPE, gap_vox=16)
    leads = finder.of_trees(trees, Frame(SHAPE), trees.points[joins.nodes[likely]])
    found = {(int(n), *block) for n, block in zip(leads.neuron, leads.blocks.tolist(), strict=True)}
    assert found == ({(7, 0, 0, 1)} if is_tried else set())


def test_the_volume_ends_where_the_traced_blocks_do():
    frame = Frame(SHAPE, coverage=Coverage.of([(1, 1, 1), (1, 1, 2)], 100))
    points = np.array([[150, 150, 199], [150, 150, 289.5], [150, 104.5, 199], [150, 150, 302]])
    assert frame.to_faces(points).tolist() == [49.5, 10, 5, 0]


def test_the_command_says_where_it_stopped_in_um(tmp_path, command):
    field = gpurecon.render_field(polylines([[16, 20, 4], [16, 20, 191]]), (32, 40, 192))
    gpurecon.write_volume(tmp_path / "a.zarr", field, voxel_size=(2, 2, 2))
    (tmp_path / "seeds.csv").write_text("x (um),y (um),z (um),neuron\n80,40,32,12\n")
    start = "trace", tmp_path / "a.zarr", "-o", tmp_path / "a.swc", "--input", "field", "--quiet"
    options = "--seeds", tmp_path / "seeds.csv", "--region", "0:32", "0:40", "40:192"
    status, out, _ = command(*start, *options, "--block-size", 48, "--max-blocks", 2)
    assert (status, "2 blocks visited; stopped at 1 open ends" in out) == (0, True)
    stops = pd.read_csv(tmp_path / "a.stops.csv")
    assert stops[["neuron", "reason", "units"]].to_numpy().tolist() == [[12, "limit", "um"]]
    assert stops["x"][0] == pytest.approx(2 * (40 + 96), abs=6)
    assert pd.read_csv(tmp_path / "a.trees.csv")["neuron"].tolist() == [12]
    record = gpurecon.read_swc(tmp_path / "a.swc").provenance["image"]
    assert gpurecon.read_volume(record.pop("path"), **record).shape == (32, 40, 152)

    assert command(*start)[0] == 0
    assert not (tmp_path / "a.stops.csv").exists()


def test_the_picture_of_a_search_has_three_views_with_the_tree_on_the_image():
    image = np.zeros((30, 40, 50))
    image[5, 30, 10:45] = 1
    line = replace(polylines([[5, 30, 10], [5, 30, 44]]), provenance={"following": {}})
    line = replace(line, origin=(100, 0, 50)).in_units("um", (3, 1, 1))
    views = [axes for axes in gpurecon.plot_tracing(line, image).axes if axes.images]
    assert len(views) == 3
    for axes in views:
        [picture], lines = axes.images, axes.collections[0]
        left, right, bottom, top = picture.get_extent()
        pixels = picture.get_array()
        for across, down in lines.get_segments()[0]:
            row = int((down - top) / (bottom - top) * pixels.shape[0])
            assert pixels[row, int((across - left) / (right - left) * pixels.shape[1])] == 1


def test_a_seed_in_empty_blocks_ends_at_once():
    forest = follow([[2400, 2400, 2400]])
    assert (len(forest), forest.provenance["following"]["blocks"]) == (1, 8)


def test_a_neurite_is_followed_through_the_blocks_of_a_plane():
    line = polylines([[0, 20, 4], [0, 30, 150], [0, 140, 170]])
    field = gpurecon.render_field(line, (1, 192, 192))
    forest = gpurecon.trace_field(field, seeds=[[20, 4]], block_size=BLOCK)
    assert gpurecon.compare(line, forest)["neuron_f1"] > 0.98
    assert forest.provenance["following"]["blocks"] < 12

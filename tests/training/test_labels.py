from dataclasses import replace

import numpy as np
import pytest
import torch
from gpurecon.training.api import default_settings
from gpurecon.training.neurites import labelled
from gpurecon.training.neurites.alignment import centre_on_neurites, read_in_voxels, subdivide
from gpurecon.training.neurites.blocks import LabelledBlock
from gpurecon.training.pairs import read_pairs
from scipy import ndimage

import gpurecon
from gpurecon import Forest, TrainSettings, tracing
from gpurecon.network.checkpoint import shipped_checkpoint
from gpurecon.structures.volume import LazyArray

SIZE = (2.0, 0.5, 0.5)
BRIEF = TrainSettings(patch_vox=32, steps=2)
Z, Y, X = np.indices((32, 64, 96))


def line(y, start=0, stop=95):
    return Forest([[16, y, start], [16, y, stop]], [-1, 0], units="voxel")


def tubes(*rows):
    light = sum(np.exp(-((Z - 16) ** 2 + (Y - y) ** 2) / 3) for y in rows)
    return np.random.default_rng(0).poisson(100 + 300 * light).astype("u2")


def read(folder, image, labels, tracings="auto", known=None):
    gpurecon.write_volume(folder / "a.tif", image)
    if isinstance(labels, Forest):
        labels.write_swc(folder / "a.swc")
    else:
        gpurecon.write_volume(folder / "a.labels.tif", labels)
    if known is not None:
        gpurecon.write_volume(folder / "a.known.tif", known)
    (pair,) = read_pairs(folder, (".swc", ".labels.tif"), None)
    return LabelledBlock.read(pair, shipped_checkpoint(), None, tracings, torch.device("cpu"))


def targets(block):
    return block.labels.targets(block.box, np.asarray(block.image, np.float32))


def test_a_tracing_beside_its_neurite_is_centred():
    beside = subdivide(Forest([[17, 14.7, 2], [17, 14.7, 90]], [-1, 0]))
    assert beside.edge_lengths()[beside.parent >= 0] == pytest.approx(1)
    assert np.abs(centre_on_neurites(beside, tubes(16)).points[:, :2] - 16).max() < 0.3


@pytest.mark.parametrize(
    ("change", "units", "warning"),
    [
        (lambda p: p, None, None),
        (lambda p: p * SIZE, None, None),
        (lambda p: p * SIZE, "voxel", "it would if its units are um"),
        (lambda p: p * (1, -1, 1) + (0, 95, 0), None, "it would if its rows were flipped"),
        (lambda p: p + 7, None, "does not lie on its image's signal"),
    ],
)
def test_a_tracing_off_its_signal_is_warned_of(block, tmp_path, caplog, change, units, warning):
    image, truth = block
    Forest(change(truth.points), truth.parent).write_swc(tmp_path / "a.swc")
    forest = read_in_voxels(tmp_path / "a.swc", image, gpurecon.Volume(image, SIZE), units)
    if warning:
        assert warning in caplog.text
    else:
        assert not caplog.text
        np.testing.assert_allclose(forest.points, truth.points, atol=1e-3)


@pytest.mark.parametrize(
    ("rows", "stated", "verdict"),
    [
        ((16,), "auto", "complete"),
        ((16, 44), "auto", "partial"),
        ((16, 44), "complete", "complete"),
    ],
)
def test_an_untraced_neurite_is_no_background_unless_the_user_says_so(
    tmp_path, rows, stated, verdict
):
    block = read(tmp_path, tubes(*rows), line(16), stated)
    field, known = targets(block)
    assert verdict in block.labels.note
    assert field[16, 16].min() > 0.9
    assert known[16, [16, 30], 10:80].all()
    assert (known[16, 44, 10:80] == (verdict == "complete")).all()


def test_what_lies_just_beyond_a_stroke_is_unknown(tmp_path):
    known = targets(read(tmp_path, tubes(16), line(16, 0, 88), "complete"))[1]
    assert known[16, 16, 80:95].tolist() == [True] * 11 + [False] * 4


def test_one_labelled_slice_gives_the_field_in_it_alone(tmp_path):
    is_labelled = Z == 17
    block = read(tmp_path, tubes(16), (np.abs(Y - 16) < 3) & is_labelled, known=is_labelled)
    field, known = targets(block)
    assert (known == is_labelled).all()
    expected = gpurecon.render_field(line(16), Z.shape)
    np.testing.assert_allclose(field[17, 13:20, 8:88], expected[17, 13:20, 8:88], atol=0.12)


def test_labels_are_scaled_with_their_image(tmp_path):
    image = ndimage.zoom(tubes(16, 44), (1, 3, 3), order=1, grid_mode=True, mode="nearest")
    block = read(tmp_path, image, Forest.concatenate([line(y, 0, 287) for y in (49, 133)]))
    assert block.plan.scale[2] > 2
    on_cable = np.asarray(block.image)[*block.cable.round().astype(int).T]
    assert np.median(on_cable) > 330


def test_a_lone_block_gives_a_slab_of_itself_for_validation(tmp_path, rng):
    learning, held_out = read(tmp_path, tubes(16), line(16)).split(0.25)
    assert learning.box[2].stop == held_out.box[2].start == pytest.approx(72, abs=2)
    marked = replace(learning, image=X.astype("f4") + 100)
    assert (
        max(marked.patch(rng, np.full(3, 32), 1).image.max() for _ in range(20))
        == 99 + learning.box[2].stop
    )


def test_a_set_larger_than_memory_is_read_patch_by_patch(tmp_path, monkeypatch, rng):
    gpurecon.write_volume(tmp_path / "a.zarr", tubes(16))
    line(16).write_swc(tmp_path / "a.swc")
    monkeypatch.setattr(labelled, "_IN_MEMORY_VOXELS", 0)
    data = labelled.training_data(
        tmp_path, BRIEF, rng, "shipped", None, torch.device("cpu"), channel=None
    )[1]
    assert isinstance(data.source.blocks[0].image, LazyArray)
    assert [patch.image.shape for patch in data.source(rng, 32, 2)] == [(32, 32, 32)] * 2


def test_the_command_gives_both_scores_and_keeps_the_start_if_training_harms(tmp_path, command):
    read(tmp_path, tubes(16, 44), line(16))
    (tmp_path / "c.toml").write_text("[train]\npatch_vox = 32\nsteps = 6\nfine_tune_rate = 0.1\n")
    options = "--from", "shipped", "--config", tmp_path / "c.toml"
    status, out, err = command("train", tmp_path, "-o", tmp_path / "run", *options)
    assert (status, "did not help" in out, "validation.png" in out) == (0, True, True)
    assert "taken as partial" in err
    assert (tmp_path / "run/report.html").read_text().count("<img") == 2
    assert torch.equal(
        gpurecon.load_network(tmp_path / "run/best.pt").bias, gpurecon.load_network().bias
    )


def test_planes_train_the_network_for_planes_and_are_not_mixed_with_stacks(tmp_path):
    gpurecon.write_volume(tmp_path / "a.tif", tubes(16)[16])
    gpurecon.write_volume(tmp_path / "a.labels.tif", np.abs(Y[0] - 16) < 2)
    result = gpurecon.train(tmp_path, tmp_path / "run", settings=BRIEF, start_from="shipped")
    assert result.start_f1 > 0.9
    assert len(gpurecon.trace(tubes(16)[16], checkpoint=result.last).roots) == 1
    with pytest.raises(gpurecon.InputError, match="trained on planes"):
        gpurecon.trace(tubes(16), checkpoint=result.last)
    gpurecon.write_volume(tmp_path / "b.tif", tubes(16))
    line(16).write_swc(tmp_path / "b.swc")
    with pytest.raises(gpurecon.InputError, match="keep one kind"):
        gpurecon.train(tmp_path, tmp_path / "other")


def forks(forest):
    return np.flatnonzero(np.bincount(forest.parent + 1)[1:] > 1)


def test_corrections_teach_the_join_model(tmp_path):
    """A lab for which no neurite branches."""
    image = gpurecon.generate_block((64, 96, 96), seed=5)[0]  # with four true forks
    forest = plain = gpurecon.trace(image)
    for fork in forks(plain):
        children = np.flatnonzero(plain.parent == fork)
        forest = tracing.cut_edge(forest, children[np.abs(children - fork).argmax()])
    for name in "ab":
        gpurecon.write_volume(tmp_path / f"{name}.tif", image)
        forest.write_swc(tmp_path / f"{name}.swc")
    result = gpurecon.train(tmp_path, tmp_path / "run", settings=BRIEF, start_from="shipped")
    assert result.best_f1 > result.start_f1
    tuned = gpurecon.trace(image, checkpoint=result.best)
    assert len(forks(tuned)) < len(forks(plain)) / 2


def test_tracings_are_mixed_with_more_generated_patches_than_masks(tmp_path):
    (tmp_path / "a.labels.tif").touch()
    with_masks = default_settings("neurites", True, tmp_path)
    (tmp_path / "b.SWC").touch()
    assert default_settings("neurites", True, tmp_path) == with_masks  # it has no image yet
    (tmp_path / "b.tif").touch()
    with_tracings = default_settings("neurites", True, tmp_path)
    assert with_tracings.generated_share > with_masks.generated_share > 0


@pytest.mark.parametrize("ending", [".eswc", ".swc.txt"])
def test_every_ending_of_swc_is_a_tracing(tmp_path, ending):
    image, truth = gpurecon.generate_block((24, 40, 40))
    gpurecon.write_volume(tmp_path / "a.tif", image)
    truth.write_swc(tmp_path / f"a{ending}")
    settings = gpurecon.TrainSettings(channels=(8, 8, 8), patch_vox=16, steps=1)
    assert gpurecon.train(tmp_path, tmp_path / "run", settings=settings).steps == 1

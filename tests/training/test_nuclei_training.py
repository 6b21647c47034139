import numpy as np
import pytest
from gpurecon.training.nuclei import labelled
from gpurecon.training.nuclei.recipe import generated_patch
from gpurecon.training.nuclei.targets import label_targets
from scipy import ndimage

import gpurecon
from gpurecon import TrainSettings, scenes


def write_pairs(folder, change=lambda labels: labels, seeds=(0, 1)):
    for seed in seeds:
        volume, labels, _ = scenes.cortex((24, 64, 64), voxel_um=1.0, seed=seed)
        gpurecon.write_volume(folder / f"{seed}.tif", volume.data[0])
        gpurecon.write_volume(folder / f"{seed}.labels.tif", change(labels))
    return volume.data[0], change(labels)


def test_a_labs_wider_outlines_are_learned_and_used(tmp_path):
    image, labels = write_pairs(tmp_path, lambda labels: ndimage.grey_dilation(labels, (1, 3, 3)))
    settings = TrainSettings(steps=40, patch_vox=32, fine_tune_rate=1e-3, validate_every=20)
    result = gpurecon.train(tmp_path, tmp_path / "run", task="nuclei", settings=settings)
    assert result.best_f1 > result.start_f1 + 0.1
    before, after = (
        gpurecon.count_nuclei(image, checkpoint=checkpoint).table["volume"].sum()
        / (labels > 0).sum()
        for checkpoint in (None, result.best)
    )
    assert before < 0.75 < 0.85 < after < 1.15


def test_training_that_does_not_help_keeps_the_starting_network(tmp_path, command):
    write_pairs(tmp_path, seeds=[0])  # a lone stack gives a slab of itself
    config = tmp_path / "wild.toml"
    config.write_text("[train]\nfine_tune_rate = 0.2\npatch_vox = 32\noptimiser = 'adam'")
    run = tmp_path / "run"
    status, said, _ = command(
        "train", tmp_path, "-o", run, "--task", "nuclei", "--steps", 3, "--config", config
    )
    assert status == 0
    assert "did not help" in said
    assert "did not help" in (run / "report.html").read_text()


def test_only_what_is_known_is_taught(tmp_path, rng):
    write_pairs(tmp_path, seeds=[0])
    gpurecon.write_volume(tmp_path / "0.known.tif", np.indices((24, 64, 64))[0] < 6)
    data = labelled.training_data(tmp_path, TrainSettings(), rng, channel=None)
    for patch in data.source(rng, 64, 4):
        known = patch.targets["known"]
        assert 0 < known.mean() <= 0.3
        assert not patch.targets["offset_weight"][:, ~known].any()


def test_bad_folders_are_refused(tmp_path, refusal):
    start = "train", tmp_path, "-o", tmp_path / "run", "--task", "nuclei"
    assert "NAME.labels.tif" in refusal(*start)
    write_pairs(tmp_path, lambda labels: labels[:, :40])
    assert "image's shape" in refusal(*start)
    write_pairs(tmp_path, lambda labels: labels * 0)
    assert "all empty" in refusal(*start)
    write_pairs(tmp_path, lambda labels: (labels / 3).astype("f4"))
    assert "whole numbers" in refusal(*start)


def test_offsets_lead_to_scipys_centres_of_mass():
    labels = scenes.cortex((24, 64, 64), voxel_um=1.0)[1]
    ends = np.indices(labels.shape) + 4 * label_targets(labels)["offset"]
    for label in np.unique(labels)[1:]:
        centre = ndimage.center_of_mass(labels == label)
        assert np.abs(ends[:, labels == label].T - centre).max() < 1e-4


@pytest.mark.parametrize("seed", range(6))
def test_generated_nuclei_are_repeatable_and_brighter_than_their_surroundings(seed):
    patch, again = (generated_patch(np.random.default_rng(seed), (24, 48, 48)) for _ in range(2))
    np.testing.assert_array_equal(patch.image, again.image)
    if (inside := patch.targets["mask"] > 0).any():
        around = ndimage.binary_dilation(inside, iterations=3) & ~inside
        assert patch.image[inside].mean() > patch.image[around].mean()

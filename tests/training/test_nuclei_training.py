from dataclasses import replace

import numpy as np
import pytest
from gpurecon.training.loop import fit
from gpurecon.training.nuclei import labelled
from gpurecon.training.nuclei.real import RealImage
from gpurecon.training.nuclei.recipe import PLANES, STACKS, generated_sample, real_sample
from gpurecon.training.nuclei.targets import label_radii, label_targets
from gpurecon.training.recipe import RECIPES_WITH_DATA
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


def test_planes_fine_tune_the_network_for_planes(tmp_path):
    volume, labels, _ = scenes.cortex((40, 128, 128), voxel_um=0.8)
    labels = ndimage.grey_dilation(labels, (1, 3, 3))
    for z in (8, 20, 32):
        gpurecon.write_volume(tmp_path / f"{z}.tif", volume.data[0, z])
        gpurecon.write_volume(tmp_path / f"{z}.labels.tif", labels[z])
    settings = TrainSettings(steps=30, patch_vox=16, fine_tune_rate=1e-3, validate_every=30)
    result = gpurecon.train(tmp_path, tmp_path / "run", task="nuclei", settings=settings)
    assert result.best_f1 > result.start_f1 + 0.1
    found = gpurecon.count_nuclei(volume.data[0, 14], checkpoint=result.best)
    assert found.table["area"].sum() == pytest.approx((labels[14] > 0).sum(), rel=0.2)
    write_pairs(tmp_path, seeds=[0])
    with pytest.raises(gpurecon.InputError, match="both planes and stacks"):
        gpurecon.train(tmp_path, tmp_path / "other", task="nuclei", settings=settings)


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
    sample, again = (generated_sample(STACKS, np.random.default_rng(seed)) for _ in range(2))
    np.testing.assert_array_equal(sample.image, again.image)
    assert_nuclei_are_bright(sample)


def assert_nuclei_are_bright(sample):
    if (inside := sample.labels > 0).any():
        around = ndimage.binary_dilation(inside, iterations=3) & ~inside
        assert sample.image[inside].mean(dtype=float) > sample.image[around].mean(dtype=float)


def test_crowded_tissue_is_mostly_nuclei():
    samples = [generated_sample(PLANES, np.random.default_rng(seed), True) for seed in range(4)]
    assert max((sample.labels > 0).mean() for sample in samples) > 0.6
    for sample in samples:
        assert_nuclei_are_bright(sample)


@pytest.mark.parametrize("recipe", [STACKS, PLANES], ids=["for stacks", "for planes"])
@pytest.mark.parametrize("planes", [slice(None), slice(12, 13)], ids=["a stack", "a plane"])
def test_labels_follow_a_real_image_through_its_augmentation(recipe, planes, rng):
    volume, labels, _ = scenes.cortex((24, 80, 80), voxel_um=0.7)
    real = RealImage.of("a", volume.data[0, planes].astype("f4"), labels[planes].astype("i4"))
    for _ in range(4):
        sample = real_sample(recipe, real, rng)
        assert sample.labels.ndim == len(recipe.least_shape)
        assert sample.labels.any()
        assert_nuclei_are_bright(sample)


@pytest.mark.parametrize("dims", [2, 3])
def test_the_radii_of_a_disc_and_of_a_ball_are_their_own(dims):
    ball = np.linalg.norm(np.indices((21,) * dims) - 10, axis=0) < 8.2
    assert label_radii(ball.astype(int))[1] == pytest.approx([8.2] * dims, rel=0.02)


@pytest.mark.parametrize("name", ["nuclei", "nuclei_planes"])
def test_a_recipe_trains_every_output_and_spares_what_is_held_out(name, tmp_path, accelerator):
    task, recipe = RECIPES_WITH_DATA[name]
    (tmp_path / "embryos").mkdir()
    write_pairs(tmp_path / "embryos", seeds=[0])
    for path in list(tmp_path.glob("embryos/*")):
        path.with_name(f"Emb08_{path.name}").write_bytes(path.read_bytes())
    recipe = replace(recipe, shares={"generated": 0.5, "embryos": 0.5}, pool_size=4)
    data = recipe.training_data(tmp_path)
    assert [image.name for image in data.source.__self__.images] == ["embryos/0"]
    settings = replace(recipe.settings, channels=(4, 4, 4), steps=3)
    data = replace(data, validation=data.validation[:2])
    result = fit(task, data, tmp_path / "run", settings, device=accelerator)
    assert (gpurecon.load_network(result.last).bias != task.new_network(settings).bias).all()

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from gpurecon.training.loop import fit
from gpurecon.training.patches import Patch
from gpurecon.training.recipe import RECIPES_WITH_DATA
from gpurecon.training.spines import recipe as recipes
from gpurecon.training.spines.framing import with_border
from gpurecon.training.spines.targets import scene_targets
from scipy import ndimage
from scipy.spatial.distance import pdist

import gpurecon
from gpurecon import TrainSettings, scenes, spines
from gpurecon.imaging.intensity import Levels
from gpurecon.scenes.spines.scene import SpineScene
from gpurecon.scenes.spines.views import random_view

SIZE = np.array([0.2, 0.1, 0.1])


def write_marked(folder, kind, seeds=(0, 1)):
    """A lab that counts no stubby spines."""
    for seed in seeds:
        volume, tips = scenes.dendrite(6, seed=seed)
        gpurecon.write_volume(folder / f"{seed}.tif", volume)
        wanted = tips[np.arange(6) % 3 < 2] / SIZE
        if kind == "tips":
            pd.DataFrame(wanted, columns=list("zyx")).to_csv(
                folder / f"{seed}.spines.csv", index=False
            )
        else:
            _, y, x = np.indices(volume.shape)
            is_near = np.abs(x[..., None] - wanted[:, 2]).min(-1) < 6
            mask = (
                is_near & (np.abs(y - 40) > 7) & (ndimage.gaussian_filter(volume.data[0], 1) > 20)
            )
            gpurecon.write_volume(folder / f"{seed}.labels.tif", mask)
    return volume


@pytest.mark.parametrize("kind", ["tips", "masks"])
def test_a_labs_idea_of_a_spine_is_learned_and_the_shaft_is_kept(kind, tmp_path):
    volume = write_marked(tmp_path, kind)
    settings = TrainSettings(steps=40, fine_tune_rate=6e-4, validate_every=20)
    result = gpurecon.train(tmp_path, tmp_path / "run", task="spines", settings=settings)
    assert result.best_f1 > result.start_f1
    tuned = spines.extract_spines(volume, checkpoint=result.best)
    assert len(tuned.spines) == 4
    assert tuned.length == pytest.approx(16.2, rel=0.05)


def test_bad_folders_are_refused(tmp_path, refusal):
    start = "train", tmp_path, "-o", tmp_path / "run", "--task", "spines"
    assert "NAME.spines.csv" in refusal(*start)
    gpurecon.write_volume(tmp_path / "a.tif", scenes.dendrite(1)[0].data[0])
    (tmp_path / "a.spines.csv").write_text("z,y,x\n5,900,5\n")
    assert "--voxel-size" in refusal(*start)
    assert "outside the image" in refusal(*start, "--voxel-size", *SIZE)
    (tmp_path / "a.spines.csv").write_text("z,y,x\n")
    assert "no spine is marked" in refusal(*start, "--voxel-size", *SIZE)


@pytest.mark.parametrize("seed", range(4))
def test_generated_shafts_and_heads_lie_on_their_light(seed):
    scene = SpineScene.draw((24, 64, 64), np.array([0.3, 0.1, 0.1]), np.random.default_rng(seed))
    targets, image = scene_targets(scene), scene.image
    nothing = image[~ndimage.binary_dilation(targets["shaft"] + targets["spine"], iterations=4)]
    assert not (targets["shaft"] * targets["spine"]).any()
    for name in ("axis", "head"):
        if (marked := targets[name] > 0.7).any():
            assert np.median(image[marked]) > np.median(nothing)


@pytest.mark.parametrize("name", ["spines", "spines_planes"])
def test_a_recipe_trains_every_output(name, tmp_path, accelerator, monkeypatch):
    monkeypatch.setattr(recipes, "haze_stacks", lambda folder: [])
    monkeypatch.setattr(recipes, "_VALIDATION_PATCHES", 2)
    task, recipe = RECIPES_WITH_DATA[name]
    data = replace(recipe, pool_size=2).training_data(tmp_path)
    settings = replace(recipe.settings, channels=(4, 4, 4), steps=4)
    result = fit(task, data, tmp_path / "run", settings, device=accelerator)
    assert (gpurecon.load_network(result.last).bias != task.new_network(settings).bias).all()


def test_the_heads_of_a_view_stand_out_in_it_and_lie_apart():
    contrasts, gaps = [], []
    for rng in map(np.random.default_rng, range(12)):
        view = random_view(recipes.generated_scene(recipes.PLANES, 0, [], rng), rng)
        heads = np.array([spine.head for spine in view.spines]).reshape(-1, 3) / view.voxel_um
        heads = heads[((heads >= 0) & (heads <= np.subtract(view.image.shape, 1))).all(1)]
        at_heads = view.intensity[*heads.round().astype(int).T]
        contrasts += list(at_heads / np.quantile(view.intensity, 0.2))
        gaps += list(pdist(heads * view.voxel_um))
    assert len(contrasts) > 20
    assert min(contrasts) > 1.5
    assert min(gaps) > 0.3


def test_nothing_is_marked_in_a_blank_border(rng):
    patch = Patch(np.full((64, 64), 9.0), Levels(1, 1), {"head": np.ones((64, 64))})
    framed = [with_border(patch, rng) for _ in range(10)]
    assert any((one.image == 0).any() for one in framed)
    assert not any(one.targets["head"][one.image == 0].any() for one in framed)
    assert all(one.targets["head"][32, 32] for one in framed)

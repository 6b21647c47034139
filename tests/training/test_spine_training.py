import numpy as np
import pandas as pd
import pytest
from gpurecon.training.spines.targets import scene_targets
from scipy import ndimage

import gpurecon
from gpurecon import TrainSettings, scenes, spines
from gpurecon.scenes.spines.scene import SpineScene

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

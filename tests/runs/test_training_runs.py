"""A resumed training run notices what has changed since it began."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from shapes import polylines

import gpurecon
from gpurecon import InputError, TrainSettings, train
from gpurecon.io.atomic import claimed_folder
from gpurecon.network.checkpoint import read_checkpoint

ONE_STEP = TrainSettings(channels=(8, 8, 8), patch_vox=16, batch=1, steps=1, generated_share=0)
LINE = polylines([[8, 8, 0], [8, 8, 31]])


def write_image(path, seed):
    light = 20 + 200 * gpurecon.render_field(LINE, (16, 16, 32))
    gpurecon.write_volume(path, np.random.default_rng(seed).poisson(light).astype("u2"))


@pytest.fixture(scope="module")
def begun(tmp_path_factory):
    folder = tmp_path_factory.mktemp("begun")
    for seed, name in enumerate("ab"):
        write_image(folder / f"{name}.tif", seed)
        LINE.write_swc(folder / f"{name}.swc")
    train(folder, folder / "run", settings=ONE_STEP, voxel_size=(1, 1, 1))
    return folder


@pytest.fixture
def resume(begun, tmp_path):
    """Resumes a copy of the run, with a copy of its data."""
    shutil.copytree(begun, tmp_path, copy_function=shutil.copy, dirs_exist_ok=True)
    settings = replace(ONE_STEP, steps=2)
    return lambda **given: train(
        tmp_path, tmp_path / "run", settings=settings, resume=True, **given
    )


def test_other_labels_images_or_reading_are_refused_by_name(resume, tmp_path):
    with pytest.raises(InputError, match=r"voxel_size = \[1.0, 1.0, 1.0\], not \[2"):
        resume(voxel_size=(2, 1, 1))
    write_image(tmp_path / "b.tif", seed=5)
    with pytest.raises(InputError, match=r"b\.tif has changed"):
        resume()
    polylines([[8, 8, 0], [8, 8, 20]]).write_swc(tmp_path / "a.swc")
    with pytest.raises(InputError, match=r"a\.swc has changed"):
        resume()


def test_a_damaged_best_checkpoint_is_replaced_and_the_reading_is_kept(resume, tmp_path, caplog):
    best = tmp_path / "run/best.pt"
    best.write_bytes(best.read_bytes()[:1000])
    assert resume().steps == 2
    assert "best.pt: is lost or damaged" in caplog.text
    assert read_checkpoint(best)["provenance"]["reading"]["voxel_size"] == [1, 1, 1]


def test_a_folder_takes_one_run_at_a_time(resume, tmp_path):
    with (
        claimed_folder(tmp_path / "run", ".training.lock"),
        pytest.raises(InputError, match="in use"),
    ):
        resume()

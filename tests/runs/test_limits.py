"""Absurd input is refused at once, with the likely cause."""

import numpy as np
import pytest
import torch
import zarr
from gpurecon.training.neurites.alignment import read_in_voxels
from shapes import polylines

import gpurecon
from gpurecon import InputError, NucleiSettings, SettingsError, TrainSettings
from gpurecon.spines import extract_spines

STACK = np.random.default_rng(0).poisson(100, (8, 32, 32)).astype("u2")


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("scales_vox = " + "[" * 2000 + "]" * 2000, "nested too deeply"),
        ("classes = " + "{a = " * 2000 + "1" + "}" * 2000, "nested too deeply"),
        ("a." * 100_000 + "a = 1", "nested too deeply"),
        ("scales_vox = [" + "1, " * 17 + "]", "at most 16 values"),
        ("min_branch_vox = " + "9" * 400, "at most 15 digits"),
        ("min_branch_vox = " + "9" * 5000, "not valid TOML"),
        ("# a note\n" * 120_000, "over 1 MB"),
    ],
    ids=["lists", "tables", "names", "long list", "no float", "no int", "large file"],
)
def test_a_config(tmp_path, text, reason):
    (tmp_path / "a.toml").write_text(f"[segment]\n{text}")
    with pytest.raises(SettingsError, match=f"a.toml: .*{reason}"):
        gpurecon.load_settings(gpurecon.SegmentSettings, tmp_path / "a.toml")


@pytest.mark.parametrize("size", [(1000, 120, 120), (3e-7, 1e-7, 1e-7), (300, 0.1, 0.1)])
def test_spines_with_a_voxel_size_in_other_units(size):
    with pytest.raises(InputError, match="give `voxel_size` in µm"):
        extract_spines(STACK, voxel_size=size)


def test_spines_in_a_stack_that_no_memory_holds():
    huge = np.broadcast_to(STACK[:1, :1, :1], (500, 4000, 4000))
    with pytest.raises(InputError, match=r"500 × 4000 × 4000 voxels.*`region`"):
        extract_spines(huge, voxel_size=(0.3, 0.1, 0.1))


def test_a_surface_with_a_stray_vertex():
    vertices = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1e9]])
    faces = np.array([[0, 2, 1], [0, 1, 3], [0, 3, 2], [1, 2, 3]])
    with pytest.raises(InputError, match=r"1e\+09 µm across"):
        extract_spines(gpurecon.Mesh(vertices, faces))


@pytest.mark.parametrize(("diameter", "size"), [(8, (1000, 300, 300)), (8000, (1, 0.3, 0.3))])
def test_a_diameter_and_a_voxel_size_in_different_units(diameter, size):
    with pytest.raises(SettingsError, match="pixels, not 1 to 32"):
        gpurecon.count_nuclei(STACK, voxel_size=size, settings=NucleiSettings(diameter=diameter))


@pytest.mark.parametrize("method", [gpurecon.count_nuclei, gpurecon.segment])
def test_a_depth_in_nanometres_with_pixels_in_micrometres(method):
    with pytest.raises(InputError, match="differ over 1000 times"):
        method(STACK, voxel_size=(500, 0.2, 0.2))


def test_a_far_node_in_labels_or_markers(tmp_path):
    far = polylines([[4, 4, 0], [4, 4, 30], [4, 4, 1e12]])
    far.write_swc(tmp_path / "a.swc")
    with pytest.raises(InputError, match=r"a\.swc: a node lies 1e\+12 voxels"):
        read_in_voxels(tmp_path / "a.swc", STACK, gpurecon.Volume(STACK), "voxel")
    with pytest.raises(InputError, match=r"a node lies 1e\+12 voxels"):
        gpurecon.segment(STACK, somas=far)
    zigzag = polylines([[4, 4, 9000 * (n % 2)] for n in range(3000)])
    with pytest.raises(InputError, match="voxels of cable"):
        gpurecon.segment(STACK, somas=zigzag)


def test_a_mask_too_large_to_be_numbered(tmp_path):
    shape = (100, 10_000, 10_000)
    image, mask = (
        zarr.create_array(tmp_path / name, shape=shape, chunks=(8, 32, 32), dtype="u1")
        for name in ("a.zarr", "mask.zarr")
    )
    image[:8, :32, :32], mask[2, 2, 2] = STACK, 255
    with pytest.raises(InputError, match="give a label image"):
        gpurecon.count_nuclei(tmp_path / "a.zarr", labels=tmp_path / "mask.zarr")


def test_huge_counts(tmp_path):
    with pytest.raises(SettingsError, match="`workers` can be at most"):
        gpurecon.trace_field(np.zeros((8, 8, 8)), workers=100_000)
    with pytest.raises(SettingsError, match="lower batch"):
        gpurecon.train(tmp_path, tmp_path, settings=TrainSettings(batch=256, patch_vox=512))
    with pytest.raises(SettingsError, match="`seed`"):
        gpurecon.train(tmp_path, tmp_path, seed=10**30)


@pytest.mark.parametrize("allocate", [np.empty, torch.empty])
def test_a_lack_of_memory_is_one_line(monkeypatch, refusal, allocate):
    monkeypatch.setattr("gpurecon.cli.info.run", lambda options: allocate(2**57))
    assert "out of memory" in refusal("info", "a.tif")

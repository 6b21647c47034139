import numpy as np
import pytest
import trimesh

import gpurecon

BOX = trimesh.creation.box((1, 2, 3))


@pytest.mark.parametrize("suffix", ["off", "ply", "obj", "stl"])
def test_split_vertices_and_mixed_winding_are_mended(tmp_path, suffix, rng):
    faces = np.arange(36).reshape(12, 3)
    faces = np.where(rng.random((12, 1)) < 0.5, faces, faces[:, ::-1])
    trimesh.Trimesh(BOX.triangles.reshape(-1, 3), faces, process=False).export(
        tmp_path / f"é.{suffix}"
    )
    mesh = gpurecon.read_mesh(tmp_path / f"é.{suffix}")
    assert (len(mesh.vertices), mesh.volume) == (8, pytest.approx(6))
    assert np.ptp(mesh.vertices, axis=0).tolist() == [3, 2, 1]


def test_an_inside_out_mesh_is_turned(tmp_path):
    trimesh.Trimesh(BOX.vertices, BOX.faces[:, ::-1]).export(tmp_path / "a.off")
    assert gpurecon.read_mesh(tmp_path / "a.off").volume == pytest.approx(6)


def test_a_hole_becomes_the_foot_and_our_ply_keeps_it(tmp_path):
    trimesh.Trimesh(BOX.vertices, BOX.faces[BOX.face_normals[:, 2] < 1]).export(tmp_path / "a.off")
    gpurecon.write_mesh(tmp_path / "b.ply", gpurecon.read_mesh(tmp_path / "a.off"))
    mesh = gpurecon.read_mesh(tmp_path / "b.ply")
    assert mesh.areas[mesh.foot].sum() == pytest.approx(2)
    assert trimesh.load(tmp_path / "b.ply").volume == pytest.approx(6)


@pytest.mark.parametrize(
    "text", ["", "OFF\n3 1 0\n0 0 0\n", "OFF\n3 1 0\n0 0 0\n1 0 0\n0 1 0\n3 0 1 2\n"]
)
def test_what_is_no_solid_is_named(tmp_path, text):
    (tmp_path / "bad.off").write_text(text)
    with pytest.raises(gpurecon.InputError, match=r"bad\.off"):
        gpurecon.read_mesh(tmp_path / "bad.off")

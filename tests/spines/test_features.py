import numpy as np
import pandas as pd
import pytest
import trimesh

import gpurecon
from gpurecon import spines
from gpurecon.spines.shapes.columns import CHORDS, CLASSIC

PUBLISHED = (
    "Length Volume Area JunctionArea AverageDistance CVD OpenAngle ConvexHullVolume "
    "ConvexHullRatio LengthVolumeRatio LengthAreaRatio"
)


def test_features_are_the_published_ones(spine_data, published_features):
    theirs = pd.read_csv(spine_data / "metrics.csv")
    files = [str(spine_data.parent / name.replace("\\", "/")) for name in theirs["Spine File"]]
    ours = published_features.set_index("file").loc[files, list(CLASSIC)]
    assert len(ours) == 331
    np.testing.assert_allclose(ours, theirs[PUBLISHED.split()], rtol=0.01)


def test_widths_and_histogram_of_a_turned_mushroom():
    angles = np.linspace(np.arcsin(0.2), np.pi, 30)
    head = np.column_stack([0.5 * np.sin(angles), 1.5 - 0.5 * np.cos(angles)])
    solid = trimesh.creation.revolve(np.vstack([[0, 0], [0.1, 0], head]), sections=40)
    foot = solid.triangles_center[:, 2] < 1e-9
    solid.apply_transform(trimesh.transformations.rotation_matrix(1, (1, 2, 3)))
    row = spines.measure_spines(gpurecon.Mesh(solid.vertices, solid.faces, foot)).iloc[0]
    assert (row["neck_width"], row["head_width"]) == pytest.approx((0.2, 1), rel=0.03)
    assert row[list(CHORDS)].mean() == pytest.approx(1)


def test_one_bad_mesh_does_not_stop_the_others(tmp_path, command):
    trimesh.creation.icosphere(1).export(tmp_path / "=a.stl")
    (tmp_path / "b.off").write_text("OFF")
    status, _, err = command("spines", "measure", tmp_path, "-o", tmp_path / "out.csv")
    assert (status, len(pd.read_csv(tmp_path / "out.csv"))) == (2, 1)
    assert "b.off" in err

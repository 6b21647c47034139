"""A work folder is resumed only with the voxel size that its plan was made for."""

import json

import pytest
from shapes import polylines

import gpurecon


@pytest.fixture
def trace(tmp_path):
    field = gpurecon.render_field(polylines([[2, 8, 4], [14, 8, 60]]), (16, 16, 64))
    return lambda size: gpurecon.trace_field(
        field, voxel_size=size, block_size=32, work_dir=tmp_path
    )


@pytest.mark.parametrize("other", [(4, 1, 1), (1, 0.5, 0.5), None])
def test_another_voxel_size_is_refused(trace, other):
    first = trace((2, 1, 1))
    with pytest.raises(gpurecon.InputError, match="was made with voxel size"):
        trace(other)
    assert trace((2, 1, 1)).cable_length == first.cable_length


def test_a_folder_that_records_no_voxel_size_is_held_to_its_proportions(trace, tmp_path):
    first = trace((2, 1, 1))
    record = json.loads((tmp_path / "run.json").read_text())
    del record["identity"]["voxel size"]
    (tmp_path / "run.json").write_text(json.dumps(record))
    with pytest.raises(gpurecon.InputError, match="2 times as deep as wide, not 4"):
        trace((4, 1, 1))
    assert trace((1, 0.5, 0.5)).cable_length == pytest.approx(first.cable_length / 2)

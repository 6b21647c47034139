import numpy as np
import pandas as pd
import pytest

from gpurecon import InputError, Volume, read_table
from gpurecon.io.points import read_points

VOLUME = Volume(np.zeros((16, 56, 80)), (2, 0.5, 0.5))
TRANSLATED = Volume(
    VOLUME.data, VOLUME.voxel_size, origin=(100, 200, 300), stage_corner=(10, 20, 30)
)
IMARIS = " \nPosition\n ==================== \nPosition X,Position Y,Position Z,Unit,Category,ID\n"


@pytest.mark.parametrize(
    ("text", "volume"),
    [
        ("z,y,x\n6,12,40\n", TRANSLATED),
        ("X [px];Y [px];Z [px]\n40;12;6\n", VOLUME),
        ("X (µm),Y (µm),Z (µm)\n20,6,12\n", VOLUME),
        ("x (nm),y (nm),z (voxels)\n20000,6000,6\n", VOLUME),
        ("x_um,y_um,z_um\n320,206,112\n", TRANSLATED),
        ("z,y,x,units\n12,6,20,um\n", VOLUME),
        ("index,axis-0,axis-1,axis-2\n0,6,12,40\n", TRANSLATED),
        ("index,axis-0,axis-1,axis-2,axis-3\n0,1,6,12,40\n", VOLUME),
        (" ,Area,Mean,X,Y,Slice\n1,0,200,20,6,7\n", VOLUME),
        (" ,X,Y,Ch,Slice\n1,40,12,1,7\n", Volume(VOLUME.data)),
        (IMARIS + "50.25,26.25,23,µm,Spot,0\n", TRANSLATED),
    ],
)
def test_each_programs_points_land_on_their_voxel(tmp_path, text, volume):
    (tmp_path / "a.csv").write_text(text, encoding="utf-8")
    assert read_points(tmp_path / "a.csv", volume, "somas").points.tolist() == [[6, 12, 40]]


def test_a_data_frame_goes_by_its_names_and_units():
    own = pd.DataFrame({"volume": [9], "z": [12], "y": [6], "x": [20]})
    own.attrs["units"] = "um"
    for table in (
        own[["x", "y", "z"]].head(1),
        pd.DataFrame({"X": [40], "Y": [12], "Z": [6]}),
        pd.DataFrame({"x (um)": [20], "y (um)": [6], "z (um)": [12]}),
        pd.DataFrame([[6, 12, 40]]),
    ):
        assert read_points(table, VOLUME, "somas").points.tolist() == [[6, 12, 40]]


@pytest.mark.parametrize(
    ("text", "volume", "message"),
    [
        ("z,y,x,units\n1,1,1,um\n", Volume(VOLUME.data), "give `voxel_size`"),
        ("z,y,x,units\n1,1,1,um\n1,1,1,voxel\n", VOLUME, "mixes the units"),
        ("z (s),y,x\n1,1,1\n", VOLUME, "no unit of length"),
        ("z,y,x\n1,1,1\n99,1,1\n", VOLUME, "line 3: .* outside"),
        ("z,y,x\n#DIV/0!,1,1\n", VOLUME, "line 2: z must be a number"),
        ("y,x\n1,1\n", VOLUME, "no column z"),
    ],
)
def test_doubtful_points_are_refused(tmp_path, text, volume, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_points(tmp_path / "a.csv", volume, "somas")


def test_a_row_that_starts_with_a_hash_may_be_data(tmp_path, caplog):
    (tmp_path / "a.csv").write_text(
        "file,class\n#1 mouse/a.off,thin\n# a note\n# b.off,thin\nc,thin\n"
    )
    assert read_table(tmp_path / "a.csv", texts=["file"])["file"].tolist() == [
        "#1 mouse/a.off",
        "c",
    ]
    assert [record.getMessage().split(": ")[1] for record in caplog.records] == ["line 4"]

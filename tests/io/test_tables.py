import tempfile
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpurecon import InputError, read_table
from gpurecon.io.tables import write_table

CLEAN = "name,x,y\nAndré,1.5,2\nb,-3.25,1204\n"


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
        *(CLEAN.encode(name) for name in ("utf-32-le", "utf-32-be")),
        ("A title\n" * 30 + CLEAN).encode(),
        *(CLEAN.replace(",", gap).encode() for gap in (";", "\t", ", ", " ")),
        CLEAN.replace("\n", "\r\n\r\n").encode(),
        ("sep=;\n" + CLEAN.replace(",", ";").replace(".", ",")).encode(),
        ("Somas of slice 3,,\n,,\n" + CLEAN.replace("name,x,y", " Name ,X (px),Y [px]")).encode(),
        'name,x,y,\n"André","1,5",2,\nb,"-3,25","1.204,0",\n'.encode(),
        'name,x,y\nAndré,1.5,2\nb,-3.25,"1,204"\n'.encode(),
    ],
)
def test_dialects_read_like_the_clean_file(tmp_path, content):
    (tmp_path / "a.csv").write_bytes(content)
    table = read_table(tmp_path / "a.csv", numbers=("x", "y"), texts=("name",))
    assert table.to_dict("list") == {"name": ["André", "b"], "x": [1.5, -3.25], "y": [2, 1204]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,z\n1,2", "has no column y"),
        ("n,x,y\na,1,2\nTotal,1,2", "line 3: 'Total' is no data"),
        ("", "has no column x, y"),
        ("x,y,X\n1,2,3", "line 1: has 'x' twice"),
        ("x,y\n1,2\n\n3,four", "line 4: y must be a number, not 'four'"),
        ("x,y\n1,5,2,5", "line 2: has 4 cells"),
        ('x,y\n"1,204",2', "line 2: x is '1,204', whose comma is ambiguous"),
    ],
)
def test_a_fault_names_its_cause(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / "a.csv", numbers=("x", "y"))


@given(st.text("ab=+-@,;\"'é<", min_size=1, max_size=8))
def test_text_stays_text_and_comes_back(text):
    with tempfile.TemporaryDirectory() as folder:
        write_table(path := Path(folder, "a.csv"), pd.DataFrame({"file": [text], "x": [-1.5]}))
        assert pd.read_csv(path)["file"][0][0] not in "=+-@"
        assert read_table(path, texts=["file"], numbers=["x"]).values.tolist() == [[text, -1.5]]


def test_the_brain_region_sum_is_no_row_of_totals(tmp_path):
    (tmp_path / "a.csv").write_text("acronym,id\nSUM,525\n")
    assert read_table(tmp_path / "a.csv", texts=["acronym"])["acronym"].tolist() == ["SUM"]

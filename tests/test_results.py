"""All methods take the same keywords, and their results save themselves."""

import inspect
import re

import numpy as np
import pytest
import tifffile

import gpurecon
from gpurecon import scenes
from gpurecon.plots import report

CASES = {
    "trace": (gpurecon.trace, lambda: gpurecon.generate_block((24, 48, 64))[0]),
    "segment": (gpurecon.segment, lambda: gpurecon.generate_block((24, 48, 64))[0]),
    "nuclei": (gpurecon.count_nuclei, lambda: scenes.cortex((24, 64, 64))[0].data[0]),
    "spines extract": (gpurecon.spines.extract_spines, lambda: scenes.dendrite(2)[0].data[0]),
    "cultures": (gpurecon.trace_culture, lambda: scenes.culture((160, 160), neurons=1)[0].data[0]),
}
SHARED = {
    "channel": 0,
    "polarity": "auto",
    "settings": None,
    "units": "um",
    "device": "cpu",
    "seed": 0,
}


def contents(folder):
    files = (
        path for path in folder.rglob("*.*") if path.suffix in (".csv", ".swc", ".ply", ".tif")
    )
    return {
        p.relative_to(folder): tifffile.imread(p).tobytes()
        if p.suffix == ".tif"
        else p.read_bytes()
        for p in files
    }


@pytest.mark.parametrize("name", CASES)
def test_save_writes_what_the_command_writes_with_pictures_that_fill_their_axes(
    name, tmp_path, command, monkeypatch
):
    method, make = CASES[name]
    assert {*SHARED, "voxel_size", "progress"} <= set(inspect.signature(method).parameters)
    gpurecon.write_volume(
        path := tmp_path / "a.tif", gpurecon.Volume(make(), (0.2, 0.1, 0.1), origin=(5, 60, 70))
    )
    figures, to_html = [], report.to_html
    monkeypatch.setattr(report, "to_html", lambda part: figures.append(part) or to_html(part))
    method(str(path), progress=False, **SHARED).save(tmp_path / "saved")
    out = tmp_path / ("written/traced.swc" if name == "trace" else "written")
    assert command(*name.split(), path, "-o", out, "--units", "um", "--channel", 0)[0] == 0
    assert contents(tmp_path / "saved") == contents(
        tmp_path / "written" / ("a" * (name == "cultures"))
    )

    pictures = [
        axes
        for part in figures
        for axes in getattr(part, "axes", ())
        if getattr(axes, "images", ())
    ]
    assert pictures
    for axes in pictures:
        np.testing.assert_allclose(
            [*axes.get_xlim(), *axes.get_ylim()], axes.images[0].get_extent(), atol=2
        )
    if name != "trace":
        page = (tmp_path / "saved/report.html").read_text(encoding="utf-8")
        assert re.search(r"<th>x \(µm\)</th>", page)
        assert "ais_height" not in page  # an empty column


def test_an_error_names_the_keyword_in_python_and_the_flag_in_a_command(tmp_path, refusal):
    gpurecon.write_volume(path := tmp_path / "a.tif", np.zeros((9, 9, 9), "u1"))
    with pytest.raises(
        gpurecon.SettingsError, match='`checkpoint` does not apply to `field="ridge"`'
    ):
        gpurecon.trace(path, field="ridge", checkpoint="a.pt")
    options = "-o", tmp_path / "a.swc", "--field", "ridge", "--checkpoint", "a.pt"
    assert "--checkpoint does not apply to --field ridge" in refusal("trace", path, *options)

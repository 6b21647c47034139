import json

import imagecodecs
import numpy as np
import pytest
import tifffile

import gpurecon
from gpurecon.runtime import progress


@pytest.fixture
def stack(block, tmp_path):
    gpurecon.write_volume(tmp_path / "stack.tif", block[0], voxel_size=(1, 0.5, 0.5))
    return tmp_path / "stack.tif"


def test_demo(tmp_path, command):
    status, out, _ = command("demo", "-o", tmp_path)
    assert status == 0
    assert float(dict(line.split() for line in out.splitlines())["neuron_f1"]) > 0.7
    assert {"block.tif", "traced.swc", "traced.png", "report.html"} <= {
        p.name for p in tmp_path.iterdir()
    }


def test_trace_compare_and_extract(block, stack, tmp_path, command):
    output = tmp_path / "new" / "traced.swc"
    assert command("trace", stack, "-o", output, "--quiet")[::2] == (0, "")
    forest = gpurecon.read_swc(output)
    assert (forest.units, forest.provenance["input"]) == ("um", str(stack))
    assert forest.provenance["settings"] == gpurecon.TraceSettings().as_dict()
    picture = imagecodecs.png_decode(output.with_suffix(".png").read_bytes())[:, :, :3]
    assert (np.ptp(picture, axis=2) > 100).mean() > 0.002  # coloured trees over the grey image

    block[1].write_swc(tmp_path / "gold.swc")
    scores = json.loads(
        command("compare", tmp_path / "gold.swc", output, "--json", "--image", stack)[1]
    )
    assert scores["cable_f1"] > 0.93
    assert scores["snr_db"] > 5

    assert command("extract", output, "--longest", 2, "-o", tmp_path / "top")[0] == 0
    lengths = [gpurecon.read_swc(path).cable_length for path in sorted(tmp_path.glob("top/*"))]
    assert lengths == pytest.approx(sorted(forest.tree_lengths())[:-3:-1])
    assert command("extract", output, "--at", *forest.points[-1], "-o", tmp_path / "one")[0] == 0
    assert gpurecon.read_swc(tmp_path / "one/neuron_0001.swc").cable_length == pytest.approx(
        forest.tree_lengths()[-1]
    )


def test_an_empty_image_gives_an_empty_swc(tmp_path, command):
    gpurecon.write_volume(tmp_path / "a.tif", np.zeros((9, 20, 20), "u1"))
    assert command("trace", tmp_path / "a.tif", "-o", tmp_path / "a.swc")[0] == 0
    assert len(gpurecon.read_swc(tmp_path / "a.swc")) == 0


def test_a_mostly_white_image_is_traced_without_a_flood(tmp_path, command, rng):
    gpurecon.write_volume(tmp_path / "a.tif", (rng.random((48, 96, 96)) > 0.02).astype("u1") * 255)
    assert command("trace", tmp_path / "a.tif", "-o", tmp_path / "a.swc")[0] == 0
    assert gpurecon.read_swc(tmp_path / "a.swc").cable_length < 500


def test_long_work_shows_a_bar_on_standard_error(stack, tmp_path, command, monkeypatch):
    monkeypatch.setattr(progress, "_PATIENCE_SECONDS", 0)
    _, out, err = command(
        "trace", stack, "-o", tmp_path / "a.swc", "--field", "ridge", "--block-size", 64
    )
    assert "blocks:" in err
    assert "blocks:" not in out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--device", "cuda:99"], "cuda:99"),
        (["--config", "nonsense"], "unknown preset"),
        (["--channel", 3], "has no channel 3"),
        (["--voxel-size", 1], "Z Y X"),
        (["--block-size", 4], "at least 32"),
        (["--checkpoint", "missing.pt"], "no such checkpoint"),
        (["--workers", 1, "--scheduler", "tcp://127.0.0.1:1"], "cannot go with"),
        (["--colour"], "unrecognized"),
    ],
)
def test_bad_options_get_one_line(stack, tmp_path, refusal, options, message):
    assert message in refusal("trace", stack, "-o", tmp_path / "a.swc", *options)
    assert not (tmp_path / "a.swc").exists()


def test_bad_files_get_one_line(stack, tmp_path, refusal):
    (tmp_path / "cut.tif").write_bytes(stack.read_bytes()[:400_000])
    (tmp_path / "text.tif").write_text("hello")
    tifffile.imwrite(tmp_path / "flat.tif", np.zeros((3, 30), "u1"))
    for name, cause in {
        "cut": "cut off",
        "text": "cannot be read",
        "flat": "axes",
        "none": "no such",
    }.items():
        line = refusal("trace", tmp_path / f"{name}.tif", "-o", tmp_path / "a.swc")
        assert f"{name}.tif" in line
        assert cause in line


def test_an_input_is_never_overwritten(stack, refusal):
    before = stack.read_bytes()
    assert "also an input" in refusal("predict", stack, "-o", stack)
    assert ".swc" in refusal("trace", stack, "-o", stack)
    assert stack.read_bytes() == before

import pytest

from gpurecon import InputError, SettingsError, TraceSettings, load_settings
from gpurecon.io.atomic import whole_file


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_from_windows(tmp_path, encoding):
    text = "# für µm\r\n[Trace]\r\nThreshold = 0.4\r\nmerge_vox = [5]\r\n"
    (tmp_path / "a.toml").write_bytes(text.encode(encoding))
    assert load_settings(TraceSettings, tmp_path / "a.toml") == TraceSettings(
        threshold=0.4, merge_vox=(5.0,)
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[trace]\nthresold = 0.4", "unknown setting 'thresold'; did you mean 'threshold'"),
        ("[trace]\nthreshold = 4", "between 0.01 and 0.99"),
        ("[trace]\nthreshold = nan", "between"),
        ("[trace]\nthreshold = 'high'", "must be a number"),
        ("[trace]\nthreshold = 0,4", "line 2.*decimal point"),
        ("threshold = 0.4", r"put it under \[trace\]"),
        ("[trase]", "did you mean 'trace'"),
        ("[train]\nsteps = 3", r"no \[trace\] table"),
        ("format_version = 2", "upgrade"),
    ],
)
def test_a_fault_names_the_file_and_its_cause(tmp_path, text, message):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(SettingsError, match=f"a.toml: .*{message}"):
        load_settings(TraceSettings, tmp_path / "a.toml")


def test_presets():
    assert load_settings(TraceSettings, "compact") == TraceSettings()
    assert load_settings(TraceSettings, "sparse").min_tree_vox > TraceSettings().min_tree_vox
    with pytest.raises(SettingsError, match="did you mean 'paper'"):
        load_settings(TraceSettings, "papr")


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(InputError, match="No space"), whole_file(tmp_path / "a") as draft:
        draft.write_text("half")
        raise OSError(28, "No space left on device")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]

"""Each release has a folder here with the files that it wrote, and a script that wrote them."""

import lzma
import shutil
from pathlib import Path

import pytest

collect_ignore_glob = ["write_*.py"]  # they run under their own release only


@pytest.fixture
def stored(release, tmp_path, monkeypatch):
    """Work in a copy of the release's folder, with each ``NAME.xz`` decompressed."""
    folder = shutil.copytree(Path(__file__).with_name(release), tmp_path / release)
    for packed in list(folder.rglob("*.xz")):
        packed.with_suffix("").write_bytes(lzma.decompress(packed.read_bytes()))
        packed.unlink()
    monkeypatch.chdir(folder)


@pytest.fixture
def block_files():
    """Return a function that gives the bytes and time of each block's file in a work folder."""

    def read(work_dir):
        paths = Path(work_dir).glob("blocks/*/*.npz")
        return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in paths}

    return read

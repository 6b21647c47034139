import runpy
import sys
from pathlib import Path

import nbformat
import pytest
from jupyter_client import KernelManager
from nbclient import NotebookClient

import gpurecon

EXAMPLES = Path(__file__).parents[1] / "examples"


def test_notebooks_run_and_show_pictures(tmp_path):
    """In one kernel, which saves the imports. Each notebook starts with no names."""
    whole, names = nbformat.v4.new_notebook(), {}
    for path in sorted(EXAMPLES.glob("*.ipynb")):
        cells = nbformat.read(path, 4).cells
        for cell in cells:
            cell.id = f"{path.stem}-{cell.id}"
        whole.cells += [nbformat.v4.new_code_cell("%reset -f"), *cells]
        names[path.stem] = slice(len(whole.cells) - len(cells), len(whole.cells))
    kernel = KernelManager(ip="127.0.0.1")
    client = NotebookClient(whole, kernel, timeout=300, resources={"metadata": {"path": tmp_path}})
    client.execute(cleanup_kc=True)
    assert len(names) == 6
    for name, cells in names.items():
        outputs = str([cell.get("outputs") for cell in whole.cells[cells]])
        assert "image/png" in outputs, name
    shown = [o["data"] for cell in whole.cells for o in cell.get("outputs", ()) if "data" in o]
    figures = [data for data in shown if data["text/plain"].startswith("<Figure")]
    assert figures
    assert all("image/png" in data for data in figures)


def test_the_batch_script_goes_past_a_bad_image(block, tmp_path, monkeypatch):
    gpurecon.write_volume(tmp_path / "b.tif", block[0])
    (tmp_path / "a.tif").write_text("no image")
    monkeypatch.setattr(sys, "argv", ["", str(tmp_path), str(tmp_path), "--device", "cpu"])
    with pytest.raises(SystemExit, match="2"):
        runpy.run_path(str(EXAMPLES / "trace_folder.py"), run_name="__main__")
    assert len(gpurecon.read_swc(tmp_path / "b.swc")) > 100

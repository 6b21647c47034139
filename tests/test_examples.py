import re
from pathlib import Path

import nbformat
import pytest
from jupyter_client import KernelManager
from nbclient import NotebookClient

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
    printed = whole.cells[names["training"]][-1].outputs[0].text
    before, after = map(float, re.findall(r"F1 ([\d.]+)", printed))
    assert after > before + 0.1
    shown = [o["data"] for cell in whole.cells for o in cell.get("outputs", ()) if "data" in o]
    figures = [data for data in shown if data["text/plain"].startswith("<Figure")]
    assert figures
    assert all("image/png" in data for data in figures)


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.ipynb")), ids=lambda path: path.name)
def test_a_notebook_opens_with_its_pictures(path):
    assert "image/png" in str([cell.get("outputs") for cell in nbformat.read(path, 4).cells])

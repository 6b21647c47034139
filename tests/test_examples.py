"""The notebooks are run, and judged by what they give then."""

import ast
import re
from pathlib import Path

import nbformat
import pytest
from jupyter_client import KernelManager
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "examples").glob("*.ipynb"))


@pytest.fixture(scope="module")
def outputs(tmp_path_factory):
    """Run the notebooks without their stored outputs, and return each one's new outputs by name.

    They share one kernel, which saves the imports. Each notebook starts with no variables.
    """
    whole, cells_of = nbformat.v4.new_notebook(), {}
    for path in NOTEBOOKS:
        stored = nbformat.read(path, 4).cells
        cells = [nbformat.v4.new_code_cell(c.source) for c in stored if c.cell_type == "code"]
        whole.cells += [nbformat.v4.new_code_cell("%reset -f"), *cells]
        cells_of[path.stem] = slice(len(whole.cells) - len(cells), len(whole.cells))
    folder = {"metadata": {"path": tmp_path_factory.mktemp("notebooks")}}
    kernel = KernelManager(ip="127.0.0.1")
    NotebookClient(whole, kernel, timeout=300, resources=folder).execute(cleanup_kc=True)
    return {
        name: [output for cell in whole.cells[cells] for output in cell.outputs]
        for name, cells in cells_of.items()
    }


def first_text(outputs, start):
    """Return the first printed or displayed text that begins with ``start``."""
    texts = (output.get("text") or output["data"]["text/plain"] for output in outputs)
    return next(text for text in texts if text.startswith(start))


def test_notebooks_run_and_show_pictures_and_right_results(outputs):
    """This is one test, so that parallel workers do not each run the notebooks."""
    assert len(outputs) == 7
    shown = {name: [o["data"] for o in own if "data" in o] for name, own in outputs.items()}
    for name, own in shown.items():
        assert "image/png" in str(own), name  # alone, or within a result's HTML
    figures = [d for own in shown.values() for d in own if d["text/plain"].startswith("<Figure")]
    assert figures
    assert all("image/png" in data for data in figures)

    scores = ast.literal_eval(first_text(outputs["tracing"], "{'cable_precision'"))
    assert min(scores["cable_f1"], scores["neuron_f1"]) > 0.95
    # The notebooks generate a dendrite of six spines, and a culture of three neurons.
    assert first_text(outputs["spines"], "Dendrite(").startswith("Dendrite(6 spines")
    assert first_text(outputs["cultures"], "Culture(") == "Culture(3 neurons)"
    printed = "".join(output.get("text", "") for output in outputs["training"])
    before, after = map(float, re.findall(r"cable F1 ([\d.]+)", printed))
    assert after > before + 0.1
    printed = "".join(output.get("text", "") for output in outputs["own_network"])
    whole, in_blocks = map(float, re.findall(r"cable F1 ([\d.]+)", printed))
    assert min(whole, in_blocks) > 0.9


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_a_notebook_is_stored_with_pictures_for_those_who_only_read_it(path):
    assert "image/png" in str([cell.get("outputs") for cell in nbformat.read(path, 4).cells])

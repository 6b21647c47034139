import os
import sys
import threading

import numpy as np
import pandas as pd
import pytest

import gpurecon
from gpurecon import scenes, tracing

if sys.platform == "linux" and not os.environ.get("DISPLAY"):
    pytest.skip("napari needs a display; run under xvfb-run", allow_module_level=True)
napari = pytest.importorskip("napari", reason="the napari extra is not installed")


@pytest.fixture
def viewer(qtbot):
    window = napari.Viewer()
    yield window
    window.close()


@pytest.fixture
def opened(viewer, tmp_path):
    """Opens a volume through our reader, and gives one of our panels."""

    def open_panel(volume, name):
        gpurecon.write_volume(tmp_path / "image.tif", volume)
        viewer.open(tmp_path / "image.tif", plugin="gpurecon")
        return viewer.window.add_plugin_dock_widget("gpurecon", name)[1]

    return open_panel


@pytest.fixture
def press(qtbot):
    def click(panel, text):
        from qtpy.QtWidgets import QPushButton

        next(b for b in panel.native.findChildren(QPushButton) if b.text() == text).click()
        qtbot.waitUntil(lambda: not panel.is_busy, timeout=120_000)
        return panel.status.value

    return click


def coloured_share(viewer, name):
    picture = viewer.screenshot(flash=False)[..., :3]
    if folder := os.environ.get("GPURECON_SCREENSHOTS"):
        viewer.screenshot(f"{folder}/{name}.png", canvas_only=False, flash=False)
    return (np.ptp(picture, axis=2) > 60).mean()


def test_trace_correct_and_save_for_training(viewer, opened, press, qtbot, block, tmp_path):
    panel = opened(gpurecon.Volume(block[0], (2, 0.5, 0.5)), "Tracing")
    assert viewer.layers[0].scale.tolist() == [2, 0.5, 0.5]
    assert "no tracing" in press(panel, "Cut")
    press(panel, "Run")
    first = panel.forest
    node = np.flatnonzero(first.parent >= 0)[20]
    viewer.layers["picks"].add(first.points[node])
    press(panel, "Cut")
    assert len(panel.forest.roots) == len(first.roots) + 1
    viewer.layers["picks"].add(first.points[[first.parent[node], node]])
    press(panel, "Join")
    np.testing.assert_array_equal(panel.forest.parent, first.parent)
    viewer.layers["picks"].add(first.points[node])
    press(panel, "Delete tree")
    assert len(panel.forest) < len(first)
    press(panel, "Undo (U)")
    assert len(panel.forest) == len(first)
    viewer.dims.ndisplay = 3
    assert coloured_share(viewer, "tracing") > 0.005

    panel.save_block(tmp_path / "blocks/a.swc")
    qtbot.waitUntil(lambda: not panel.is_busy, timeout=120_000)
    assert (
        gpurecon.compare(block[1], gpurecon.read_swc(tmp_path / "blocks/a.swc"))["cable_f1"] > 0.8
    )
    settings = gpurecon.TrainSettings(steps=1, patch_vox=16, channels=(2, 2, 2))
    assert gpurecon.train(tmp_path / "blocks", tmp_path / "run", settings=settings).best.exists()
    (layer,) = viewer.open(tmp_path / "blocks/a.swc", plugin="gpurecon")
    np.testing.assert_allclose(layer.extent.world, viewer.layers["trees"].extent.world, atol=0.1)


def test_keys_answer_for_a_place_and_a_tree_is_extended(viewer, opened, press, tmp_path):
    image, _ = gpurecon.generate_block((64, 96, 96), seed=5)  # has two joins that are worth asking
    panel = opened(gpurecon.Volume(image, (2, 0.5, 0.5)), "Tracing")
    press(panel, "Run")
    first, keys = panel.forest, {str(key).lower(): act for key, act in viewer.keymap.items()}
    for is_changed in (False, True):
        places = tracing.uncertain_joins(panel.forest, include_open=True)
        panel.choose(places["node"][(places["doubt"] * places["cable"]).idxmax()])
        assert len(panel.view.shown.sketch.answers) == 2
        place = panel.joins.value
        keys["y" if panel.session.question.traced_answer != is_changed else "n"](viewer)
        assert place not in panel.joins.choices
        assert (panel.forest.parent != first.parent).any() == is_changed

    tree = first.longest_trees(1)[0]
    stub = tree.select(np.linalg.norm(tree.points - tree.points[0], axis=1) < 5)
    stub.write_swc(tmp_path / "stub.swc")
    (panel.opened.value,) = viewer.open(tmp_path / "stub.swc", plugin="gpurecon")
    press(panel, "Correct that one")
    viewer.layers["picks"].add(
        tree.points[[1, np.linalg.norm(tree.points - tree.points[0], axis=1).argmax()]]
    )
    before = panel.forest.cable_length
    press(panel, "Add branch (R)")
    assert panel.forest.cable_length > before + 10
    assert gpurecon.compare(tree, panel.forest, tolerance=2)["cable_precision"] > 0.9


def test_cancel_stops_the_work_and_shows_nothing(viewer, opened, press, block):
    panel, go, finished = opened(block[0], "Tracing"), threading.Event(), []
    panel.start(lambda: finished.append((go.wait(), gpurecon.trace(block[0]))), finished.append)
    panel.cancel()
    go.set()
    assert (press(panel, "Cancel"), finished, len(viewer.layers)) == ("cancelled", [], 1)


def test_a_marker_claims_a_part_of_the_tissue(viewer, opened, press):
    image = np.zeros((20, 40, 90), np.uint8)
    image[8:13, 8:13] = image[8:13, 28:33] = 200
    panel = opened(gpurecon.Volume(image, (1, 1, 1)), "Tissue")
    viewer.layers[0].translate = (5, 300, 20)
    assert press(panel, "Run") == "2 neurons"
    markers = viewer.layers["markers"]
    assert panel.tissue.table["y"].tolist() == pytest.approx([310, 330], abs=1)
    np.testing.assert_array_equal(
        viewer.layers["neurons"].extent.world, viewer.layers[0].extent.world
    )
    place = (10, 10, 85 if markers.data[0, 2] < 45 else 4)
    markers.add(place)
    assert press(panel, "Parcellate again") == "3 neurons"
    assert viewer.layers["neurons"].data[place] == 3
    viewer.dims.set_point(0, 15)
    viewer.reset_view()  # the layer was moved out of sight
    assert coloured_share(viewer, "tissue") > 0.01


def test_spines_are_rejected_and_classed_for_consensus(viewer, opened, press, tmp_path):
    panel = opened(scenes.dendrite(3)[0], "Spines")
    assert press(panel, "Run").startswith("3 spines")
    viewer.layers["tips"].selected_data = {0}
    assert press(panel, "Reject selected").startswith("2 spines")
    viewer.layers["tips"].selected_data, panel.kind.value = {1}, "filopodia"
    press(panel, "Assign to selected")
    panel.save(tmp_path)
    last = gpurecon.spines.consensus([tmp_path / "spines.csv"]).iloc[-1]
    assert (last["file"], last["class"]) == ("spines/spine_0002.ply", "filopodia")
    viewer.dims.ndisplay = 3
    assert coloured_share(viewer, "spines") > 0.001


def test_nuclei_are_edited_and_counted_again(viewer, opened, press, qtbot, tmp_path):
    panel = opened(scenes.cortex((40, 100, 100))[0], "Nuclei")
    panel.markers["neuronal"].value = viewer.layers[1]
    press(panel, "Run")
    before, labels = len(panel.nuclei.table), viewer.layers["nuclei"]
    labels.selected_label, panel.kind.value = 2, "perivascular"
    press(panel, "Assign to selected label")
    labels.data[labels.data == 1] = 0
    panel.save(tmp_path)
    qtbot.waitUntil(lambda: not panel.is_busy, timeout=120_000)
    table = pd.read_csv(tmp_path / "nuclei.csv")
    assert (len(table), table["label"][0], table["type"][0]) == (before - 1, 2, "perivascular")
    assert coloured_share(viewer, "nuclei") > 0.01


def test_cultures(viewer, opened, press):
    panel = opened(scenes.culture((256, 256), neurons=2)[0], "Cultures")
    assert press(panel, "Run") == "2 neurons"
    assert viewer.layers["neurons"].scale.tolist() == pytest.approx([0.28, 0.28])
    assert coloured_share(viewer, "cultures") > 0.01

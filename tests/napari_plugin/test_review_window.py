"""``gpurecon review`` in a real window."""

import json
import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis.extra import numpy as arrays
from scipy import ndimage

import gpurecon
from gpurecon import Forest
from gpurecon.assembly.editing.join_file import write_joins
from gpurecon.proofreading import Proofreading
from gpurecon.proofreading.image import TracedImage
from gpurecon.structures.joins import Joins

if sys.platform == "linux" and not os.environ.get("DISPLAY"):
    pytest.skip("napari needs a display; run under xvfb-run", allow_module_level=True)
napari = pytest.importorskip("napari", reason="the napari extra is not installed")

# The truth is an axon along x from 5 to 150, with a branch along y at x = 30.
TRUTH = Forest([[16, 20, 5], [16, 20, 30], [16, 20, 150], [20, 42, 36]], [-1, 0, 1, 1])


@pytest.fixture
def tracing(tmp_path, rng):
    """The axon up to x = 90, broken at x = 60, and without its branch."""
    light = ndimage.gaussian_filter(gpurecon.render_field(TRUTH, (32, 56, 160)) ** 2, 0.5)
    image = rng.poisson(20 + 150 * light).astype(np.uint16)
    gpurecon.write_volume(tmp_path / "image.tif", image, voxel_size=(0.5, 0.5, 0.5))
    xs = [*range(5, 59), *range(62, 91)]
    parent = np.where(np.isin(xs, (5, 62)), -1, np.arange(len(xs)) - 1)
    forest = Forest(
        [[16, 20, x] for x in xs],
        parent,
        types=np.full(len(xs), 2),
        units="voxel",
        provenance={"input": "image.tif"},
        joins=Joins(np.array([[53, 54], [15, 14], [70, 69]]), np.array([0.4, 0.8, 0.7])),
    ).in_units("um", (0.5, 0.5, 0.5))
    forest.write_swc(tmp_path / "a.swc")
    write_joins(forest, tmp_path / "a.joins.csv")
    return tmp_path / "a.swc"


class User:
    """Presses keys and buttons, and clicks in the question's picture."""

    def __init__(self, panel, qtbot):
        self.panel, self.qtbot = panel, qtbot
        self.wait()

    def wait(self):
        panel = self.panel
        self.qtbot.waitUntil(lambda: not panel.is_busy and panel.view.has_picture, timeout=120_000)

    def type(self, key):
        self.qtbot.keyClick(self.panel.view, key)
        self.wait()

    def press(self, text):
        from qtpy.QtWidgets import QPushButton

        next(b for b in self.panel.native.findChildren(QPushButton) if b.text() == text).click()
        self.wait()

    def click(self, *voxel):
        from qtpy.QtCore import Qt

        pixel = next(self.panel.view.cells()).pixel(np.array(voxel)).toPoint()
        self.qtbot.mouseClick(self.panel.view, Qt.MouseButton.LeftButton, pos=pixel)

    def pixels_of(self, colour):
        from qtpy.QtGui import QImage

        picture = self.panel.view.grab().toImage().convertToFormat(QImage.Format.Format_RGBA8888)
        return (np.array(picture.constBits()).reshape(-1, 4)[:, :3] == colour).all(1).sum()


@pytest.fixture
def open_review(qtbot, tracing):
    from gpurecon.napari.review_window import open_window

    panels = []

    def open_one():
        session = Proofreading(tracing)
        volume = gpurecon.read_volume(tracing.with_name("image.tif"))
        image = TracedImage.of(session.forest, volume)
        panels.append(open_window(session, image, tracing.with_name("out.swc")))
        panels[-1].viewer._layer_slicer._force_sync = False  # as under the command
        return User(panels[-1], qtbot)

    yield open_one
    for panel in panels:
        panel.end()
        panel.viewer.close()


def panel_line(user):
    return user.panel.joins.native.currentText()


def test_a_neuron_is_finished_by_keys_and_clicks(open_review, tracing):
    user, orange = open_review(), (255, 149, 0)
    session, view = user.panel.session, user.panel.view
    assert view.shown.wording.captions == ("Y (yes): A joins B", "N (no): A does not join B")
    assert view.shown.label == panel_line(user) == "Question 1: 6 µm at risk"
    assert view.shown.risk.endswith("(14 µm) times the tracer's doubt (40.0%)")
    assert user.pixels_of(orange) > 50
    user.type("h")
    assert user.pixels_of(orange) == 0
    user.type("h")

    user.type("q")
    assert view.shown.label.startswith("Question 2:")
    assert user.panel.joins.native.itemText(len(session.questions)).startswith("Could not tell")
    for key in "uyyy":  # the gap is closed, and the two joins that were made are kept
        user.type(key)
    assert (session.question.kind, session.question.place) == ("tip", (8, 10, 45))
    user.type("y")
    assert session.forest.points[:, 2].max() == pytest.approx(75, abs=2)

    session.show((8, 12, 15))
    user.panel.draw()
    user.wait()
    user.click(0, 20, 30)  # seen from above, so the depth is the picture's to find
    user.click(0, 42, 36)
    user.type("r")
    user.press("Save")
    saved = gpurecon.read_swc(tracing.with_name("out.swc")).in_units("voxel")
    assert len(saved.roots) == 1
    assert gpurecon.compare(TRUTH, saved, tolerance=2)["neuron_f1"] > 0.97

    user.panel.kind.value = "dendrite"
    user.press("Set the branch's type")  # of the tip that is shown
    assert session.forest.points[session.forest.types == 3, 1].min() > 10
    user.press("Delete branch")
    assert session.forest.points[:, 1].max() < 12
    user.type("u")
    assert session.forest.points[:, 1].max() == pytest.approx(21, abs=0.5)


def test_a_rise_in_the_joins_left_is_explained(open_review, tracing):
    forest = gpurecon.read_swc(tracing)
    nodes = np.array([[53, 54], [60, 59], [72, 71]])  # the gap, and two joins beyond it
    joins = Joins(nodes, np.array([0.4, 0.6, 0.6]))
    write_joins(replace(forest, joins=joins), tracing.with_suffix(".joins.csv"))
    user = open_review()
    user.type("y")
    assert user.panel.status.value.startswith(
        "The joins left rose from 1 to 2: the neuron gained 16"
    )
    user.type("y")
    assert user.panel.status.value == ""


VIEWER = """
import argparse, json
import napari
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication
from gpurecon.cli import review
from gpurecon.napari.question_view import QuestionView

def work_and_stay(run=napari.run):
    (view,) = (w for w in QApplication.allWidgets() if isinstance(w, QuestionView))
    for key in "yynul":
        QTest.keyClick(view, key)
    print(json.dumps(view.shown.window.centre), flush=True)
    run()

napari.run = work_and_stay
review.add_arguments(parser := argparse.ArgumentParser())
review.run(parser.parse_args())
"""


def test_a_killed_viewer_goes_on_at_the_same_question(open_review, tracing):
    content = tracing.read_bytes()
    with subprocess.Popen(
        [sys.executable, "-c", VIEWER, tracing], stdout=subprocess.PIPE
    ) as viewer:
        try:
            centre = json.loads(viewer.stdout.readline())
            assert viewer.poll() is None
        finally:
            viewer.kill()
    panel = open_review().panel
    assert list(panel.view.shown.window.centre) == centre == [16, 20, 90]
    assert (len(panel.forest.roots), panel.session.answered) == (1, 2)
    assert [question.kind for question in panel.session.questions] == ["tip", "tip", "join"]
    assert tracing.read_bytes() == content


def test_a_pyramid_is_read_only_where_it_is_shown(tmp_path, rng, qtbot, monkeypatch):
    import zarr

    from gpurecon.structures.volume import LazyArray

    group = zarr.open_group(tmp_path / "brain.zarr", mode="w", zarr_format=2)
    levels = []
    for level in range(6):
        side = 8192 >> level
        array = group.create_array(
            str(level), shape=(side,) * 3, chunks=(64,) * 3, dtype="u2", fill_value=500
        )
        levels.append(
            {
                "path": str(level),
                "coordinateTransformations": [{"type": "scale", "scale": [2.0**level] * 3}],
            }
        )
    array[128, :64, :64] = rng.integers(500, 900, (64, 64))
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    group.attrs["multiscales"] = [{"version": "0.4", "axes": axes, "datasets": levels}]
    read = LazyArray.__getitem__

    def read_little(array, index):
        assert np.broadcast_to(False, array.shape)[index].size <= 2048**2
        return read(array, index)

    monkeypatch.setattr(LazyArray, "__getitem__", read_little)
    viewer = napari.Viewer()
    try:
        (layer,) = viewer.open(tmp_path / "brain.zarr", plugin="gpurecon")
        assert [level.shape[0] for level in layer.data] == [8192, 4096, 2048, 1024, 512, 256]
        assert layer.contrast_limits == pytest.approx((500, 900), abs=20)
        getattr(viewer, "scene", viewer).camera.zoom = 2
        qtbot.waitUntil(lambda: layer.data_level == 0, timeout=60_000)
    finally:
        viewer.close()


@given(arrays.basic_indices((4, 5, 6), allow_newaxis=True))
def test_a_deferred_array_is_indexed_as_numpy_does(index):
    from gpurecon.napari.deferred import DeferredArray

    array = np.arange(8 * 5 * 6).reshape(8, 5, 6)
    np.testing.assert_array_equal(DeferredArray.of(array)[::-2][index], array[::-2][index])

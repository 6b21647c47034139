"""The controls for proofreading, thin over `gpurecon.proofreading`."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import napari
import numpy as np
from magicgui.widgets import ComboBox, Container
from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import QDockWidget, QProgressBar

import gpurecon
from gpurecon.assembly.editing.branches import NEURITE_TYPES, branch_start
from gpurecon.assembly.editing.extension import nearest_node
from gpurecon.io.atomic import PathLike
from gpurecon.napari.overview import Overview
from gpurecon.napari.panel import Panel
from gpurecon.napari.question_view import QuestionView, Shown
from gpurecon.proofreading import Proofreading, Question, wording
from gpurecon.proofreading.crops import CropReader, Window
from gpurecon.proofreading.growth import Growth, clicked_branch, traced_onward
from gpurecon.proofreading.image import TracedImage
from gpurecon.proofreading.keys import Key
from gpurecon.proofreading.questions import gained_cable
from gpurecon.proofreading.ruler import Ruler
from gpurecon.proofreading.sketch import Sketch

_READ_AHEAD = 3  # questions
_VIEW_SHARE = 0.7  # of the canvas's width, which the question's picture takes from it
_OVERVIEW_DELAY_MS = 50  # without a graphics card, napari's canvas would hold up the question
_MENU_LINES = 50
_ZOOMS = (0.25, 2.0)  # the least and the most
_WHEEL_NOTCH = 120  # in Qt's units


class ProofreadingPanel(Panel):
    """Shows the questions of a `Proofreading`, and passes answers and edits to it."""

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__(napari_viewer)
        self.session: Proofreading | None = None
        self.view = QuestionView()
        self.view.clicked.connect(self._pick)
        self.view.double_clicked.connect(lambda voxel: self._guarded(lambda: self._look_at(voxel)))
        self.view.zoomed.connect(self._zoom_by)
        self.overview_timer = QTimer(self.native)
        self.overview_timer.timeout.connect(self.draw_overview)
        self._zoom = 1.0
        self._resources = resources = ExitStack()  # of the session
        self.native.destroyed.connect(lambda *_: resources.close())
        self._menus: dict[str, list[tuple[str, Any]]] = {"neuron": [], "question": []}

    def add_controls(self) -> None:
        """Append the menus and buttons, and bind the keys."""
        self.neurons = self._menu("neuron", self.choose)
        self.joins = self._menu("question", lambda place: self._step(Proofreading.show, place))
        self.left = QProgressBar()
        row: Container[Any] = Container(labels=False, label="")
        self.append(row)
        row.margins = (0, 0, 0, 0)
        row.native.layout().addWidget(self.left)
        yes, no = partial(self.answer, True), partial(self.answer, False)
        unsure, later, undo = (
            partial(self._step, step)
            for step in (Proofreading.cannot_tell, Proofreading.skip, Proofreading.undo)
        )
        self.buttons(
            {
                f"Yes ({Key.YES})": yes,
                f"No ({Key.NO})": no,
                f"Can't tell ({Key.CANNOT_TELL})": unsure,
            }
        )
        self.buttons(
            {"Previous": self.previous, f"Later ({Key.LATER})": later, f"Undo ({Key.UNDO})": undo}
        )
        self.buttons({"Look here": self.look, "Choose this neuron": self.choose})
        self.buttons(
            {
                f"Extend ({Key.EXTEND})": self.extend_tree,
                f"Add branch ({Key.ADD_BRANCH})": self.add_branch,
                "Delete branch": self._at("delete_branch"),
            }
        )
        self.buttons(
            {"Cut": self._at("cut_edge"), "Join": self.join, "Delete tree": self._at("delete_tree")}
        )
        self.buttons(
            {
                "Set soma": self._at("set_soma"),
                "Move soma": self.move_soma,
                "Re-root": self._at("reroot"),
            }
        )
        self.kind = ComboBox(label="type", choices=list(NEURITE_TYPES))
        self.append(self.kind)
        self.buttons({"Set the branch's type": self.set_type})
        keys: dict[Key, Callable[[], None]] = {
            Key.YES: yes,
            Key.NO: no,
            Key.CANNOT_TELL: unsure,
            Key.LATER: later,
            Key.UNDO: undo,
            Key.EXTEND: self.extend_tree,
            Key.ADD_BRANCH: self.add_branch,
            Key.HIDE_LINES: self.view.toggle_lines,
            Key.TURN: self.view.turn,
        }
        for key, action in keys.items():
            self.viewer.bind_key(
                key.lower(), lambda _, act=action: self._guarded(act), overwrite=True
            )

    @property
    def forest(self) -> gpurecon.Forest:
        return self.open_session().forest

    def begin(self, session: Proofreading, image: TracedImage, image_layer: Any) -> None:
        """Go on with a session, whose image is shown as ``image_layer``."""
        self.end()
        self.session, self.traced_image, self._crops = session, image, CropReader(image)
        self._resources.callback(session.close)
        self._resources.callback(self._crops.close)
        self.overview = Overview(self, image, image_layer)
        self.overview.picks.events.data.connect(self._show_picks)
        self.overview.picks.mouse_double_click_callbacks.append(self._look_under_click)
        self.draw()
        self.draw_overview()
        self.status.value = f"every step is kept in {session.journal.path}"

    def end(self) -> None:
        """Close the session, if there is one."""
        self._resources.close()
        self.session = None
        self.view.present(None, "")

    def dock_view(self) -> None:
        """Put the question's picture between the canvas and this panel, unless it is docked."""
        if self.view.parent() is not None:
            return
        self.viewer.window.add_dock_widget(self.view, name="Question")
        view_dock, own_dock = _dock_of(self.view), _dock_of(self.native)
        if own_dock is not None:
            window = own_dock.parent()
            window.splitDockWidget(view_dock, own_dock, Qt.Orientation.Horizontal)
            # Qt ignores a size for a dock within a split, but not a passing minimum.
            least = self.view.minimumWidth()
            self.view.setMinimumWidth(max(int(_VIEW_SHARE * window.centralWidget().width()), least))
            QTimer.singleShot(0, lambda: self.view.setMinimumWidth(least))

    def draw(self) -> None:
        """Bring the picture and the menus up to date, and soon the layers."""
        session = self.open_session()
        self.dock_view()
        self.overview_timer.start(_OVERVIEW_DELAY_MS)
        self._draw_question()
        forest, questions = session.forest, session.questions
        listed = questions[:_MENU_LINES] + session.undecided
        lines = [(self._question_label(question), question.place) for question in listed]
        self._fill(self.joins, lines, session.question and session.question.place)
        self.left.setRange(0, max(session.answered + len(questions), 1))
        self.left.setValue(session.answered)
        self.left.setFormat(wording.progress_text(questions, session.answered))
        self._fill(self.neurons, *wording.neuron_menu(forest, session.neuron, _MENU_LINES))

    def draw_overview(self) -> None:
        """Bring the layers up to date. `draw` has this called once the picture has been painted."""
        self.overview_timer.stop()
        if self.session is not None:
            self.overview.remove_used_clicks()
            self.overview.draw_trees(self.forest, self.session.neuron)
            if (shown := self.view.shown) is not None:
                self.overview.mark(self.traced_image.to_tracing(shown.window.centre))

    def answer(self, goes_on: bool) -> None:
        """Say whether fibre A goes on through the ring. From a tip, the tracer then follows it."""
        question = self.open_session().question
        if question is not None and question.kind == "view":
            raise gpurecon.InputError(
                f"nothing is asked here; {Key.LATER} goes on with the questions"
            )
        if question is not None and question.kind == "tip" and goes_on:
            self.extend_tree(question.nodes[0])
        else:
            self._step(Proofreading.answer, goes_on)

    def previous(self) -> None:
        """Go back in the list of questions. Before the first comes the one skipped last."""
        session = self.open_session()
        if questions := session.questions:
            index = questions.index(session.question) if session.question in questions else 0
            self._step(Proofreading.show, questions[index - 1].place)

    def look(self) -> None:
        self._step(Proofreading.show, self._picks(1)[0])

    def choose(self, node: int | None = None) -> None:
        """Go on with the neuron of a row, or else with the one that was clicked."""
        self._step(Proofreading.choose, self._node() if node is None else node)
        self.overview.show_neuron(self.forest, self.open_session().neuron)

    def join(self) -> None:
        """Join the trees at the last two clicks. The chosen neuron keeps its root."""
        first, second = (nearest_node(self.forest, pick) for pick in self._picks(2))
        tree = self.forest.tree_labels()
        if tree[second] == tree[self.open_session().neuron]:
            first, second = second, first
        self._step(Proofreading.edit, "join_nodes", first=first, second=second)

    def set_type(self) -> None:
        node = branch_start(self.forest, self._node())
        self._step(Proofreading.edit, "set_type", node=node, kind=self.kind.value)

    def move_soma(self) -> None:
        node, position = self.open_session().neuron, self._picks(1)[0]
        self._step(Proofreading.edit, "move_soma", node=node, position=position)

    def add_branch(self) -> None:
        """Add the brightest path to the last click, from the click before it or else the tip."""
        question, end = self.open_session().question, self._picks(1)[0]
        if len(self.overview.clicks) > 1:
            node = nearest_node(self.forest, self._picks(2)[0])
        elif question is not None and question.kind == "tip":
            node = question.nodes[0]
        else:
            node = nearest_node(self.forest, end)
        work = partial(clicked_branch, self.forest, self.traced_image, node, end)
        self.start(work, self._add)

    def extend_tree(self, node: int | None = None) -> None:
        """Run the tracer onward from a row, the last click, or else the tip that is shown."""
        node = self._node() if node is None else node
        tracer = partial(_trace_onward, device=self.device.value)
        work = partial(traced_onward, self.forest, self.traced_image, node, tracer)
        self.start(work, self._add)

    def save(self, path: PathLike) -> None:
        self.open_session().save(Path(path).with_suffix(".swc"))

    def open_session(self) -> Proofreading:
        if self.session is None:
            raise gpurecon.InputError("there is no tracing yet; press Run, or open an SWC file")
        return self.session

    def _step(self, step: Callable[..., None], *arguments: Any, **options: Any) -> None:
        """Call a method of the session, forget the clicks, and show what follows."""
        if self.is_busy:
            raise gpurecon.InputError("still working; wait, or press Cancel")
        session = self.open_session()
        forest, neuron, joins = session.forest, session.neuron, _join_count(session)
        step(session, *arguments, **options)
        self.overview.use_clicks()
        self._show_picks()
        self.status.value = ""
        if _join_count(session) > joins and step not in (Proofreading.choose, Proofreading.undo):
            gained = gained_cable(forest, neuron, session.forest, session.neuron)
            self.status.value = wording.rise_text(joins, _join_count(session), gained, forest.units)
        self.draw()

    def _add(self, growth: Growth) -> None:
        self._step(Proofreading.add, growth)
        length = wording.length_text(growth.tree.cable_length, self.forest.units)
        added = f"added {length}" + ", up to another tree" * bool(growth.meetings)
        self.status.value = f"{added}\n{self.status.value}".strip()

    def _at(self, edit: str) -> Callable[[], None]:
        """Return the action that applies an edit at the chosen node."""
        return lambda: self._step(Proofreading.edit, edit, node=self._node())

    def _node(self) -> int:
        """Return the node nearest to the last click, or without one the tip that is shown."""
        question = self.open_session().question
        if not len(self.overview.clicks) and question is not None and question.kind == "tip":
            return question.nodes[0]
        return nearest_node(self.forest, self._picks(1)[0])

    def _picks(self, count: int) -> list[tuple[float, ...]]:
        self.open_session()
        picks = self.overview.clicks[-count:]
        if len(picks) < count:
            where = "in the question's picture, or in the layer 'picks'"
            raise gpurecon.InputError(f"first click {('once', 'twice')[count - 1]} {where}")
        return list(map(tuple, picks.tolist()))

    def _pick(self, voxel: np.ndarray) -> None:
        self._guarded(lambda: self.overview.picks.add(self.traced_image.to_tracing(voxel)))

    def _show_picks(self, *_: object) -> None:
        self.view.picks = self.traced_image.to_voxels(self.overview.clicks)
        self.view.update()

    def _look_at(self, voxel: np.ndarray) -> None:
        self._step(Proofreading.show, self.traced_image.to_tracing(voxel))

    def _look_under_click(self, _: Any, event: Any) -> None:
        if self.session is not None and len(self.forest):
            place = self.forest.points[self.overview.node_under(event, self.forest)]
            self._guarded(lambda: self._step(Proofreading.show, place))

    def _zoom_by(self, wheel: int) -> None:
        self._zoom = float(np.clip(self._zoom * 2 ** (wheel / _WHEEL_NOTCH / 2), *_ZOOMS))
        if self.session is not None:
            self._draw_question()

    def _draw_question(self) -> None:
        session, image = self.open_session(), self.traced_image
        question, forest = session.question, session.forest
        if question is None:
            self.view.present(None, "This neuron is finished. Choose another, or save.")
            return
        ahead = [q for q in session.questions[: _READ_AHEAD + 1] if q is not question]
        windows = [Window.around(q, forest, image, self._zoom) for q in (question, *ahead)]
        crop = self._crops.request(windows)
        sketch = Sketch.of(question, forest, image, windows[0])
        label, words = self._question_label(question), wording.Wording.of(question, sketch)
        risk, ruler = wording.risk_text(question, forest.units), Ruler.of(image, forest.units)
        self.view.present(Shown(label, risk, words, sketch, windows[0], image.spacing, ruler, crop))

    def _question_label(self, question: Question) -> str:
        """Return the line that stands for a question in the menu, and above its picture."""
        session = self.open_session()
        if question.kind == "view":
            return ""
        is_undecided = question in session.undecided
        number = None if is_undecided else session.number + session.questions.index(question)
        return wording.question_label(question, number, session.forest.units)

    def _menu(self, label: str, choose: Callable[[Any], None]) -> ComboBox:
        """Append a menu that calls ``choose`` when the user picks a line."""
        menu = ComboBox(name=label, choices=lambda _: self._menus[label])
        menu.native.activated.connect(lambda _: self._guarded(lambda: choose(menu.value)))
        menu.native.setFocusPolicy(Qt.FocusPolicy.NoFocus)  # or it would take the keys
        self.append(menu)
        return menu

    def _fill(self, menu: ComboBox, lines: list[tuple[str, Any]], value: Any) -> None:
        self._menus[menu.name] = lines
        menu.native.clear()  # or lines that stay would keep their old places
        menu.reset_choices()
        if value in menu.choices:
            menu.value = value
        else:
            menu.native.setCurrentIndex(-1)


def _join_count(session: Proofreading) -> int:
    return sum(question.is_join for question in session.questions)


def _dock_of(widget: Any) -> Any:
    """Return the dock that holds a widget, or None. napari gives a plugin only a proxy of it."""
    while widget is not None and not isinstance(widget, QDockWidget):
        widget = widget.parent()
    return widget


def _trace_onward(*arguments: Any, device: str) -> gpurecon.Forest:
    """Call the tracer. Importing it takes seconds, so that too is left to the worker's thread."""
    return gpurecon.tracing.trace_onward(*arguments, device=device)

"""Proofreading a tracing: its questions, the answers and edits, and undo."""

from __future__ import annotations

from collections import deque
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from scipy.spatial import KDTree

from gpurecon.assembly.editing.branches import checked_row
from gpurecon.assembly.editing.decisions import anchors
from gpurecon.assembly.editing.extension import nearest_node
from gpurecon.assembly.editing.join_file import JOINS_SUFFIX, read_joins, write_joins
from gpurecon.errors import GpureconError, InputError
from gpurecon.io.atomic import PathLike, check_outputs
from gpurecon.io.tracings.standardise import with_stems_of_two_nodes
from gpurecon.io.tracings.swc import read_swc
from gpurecon.proofreading.growth import Growth
from gpurecon.proofreading.history import (
    EDITS,
    State,
    after,
    can_be_undone,
    graft_arguments,
    standing_entries,
)
from gpurecon.proofreading.image import TracedImage, scored_joins
from gpurecon.proofreading.journal import JOURNAL_SUFFIX, Entry, Journal
from gpurecon.proofreading.order import in_order
from gpurecon.proofreading.questions import Place, Question, questions_of, ranked_trees
from gpurecon.structures.forest import Forest

_STATES_KEPT = 20  # in memory. An undo further back replays the journal.
_AT_SEED_VOX = 2  # the tracer puts a root at its seed, or else at the centre of the soma there
_ROW_ARGUMENTS = ("node", "first", "second")


class Proofreading:
    """A tracing that is being checked. Each step goes to a journal before it takes effect.

    Opening a tracing again goes on where its journal ends. The tracing's file is never written.

    Parameters
    ----------
    tracing
        An SWC file, or any other that `gpurecon.read_swc` reads.
    image
        Its image, as a `Volume`. It is read only if no ``.joins.csv`` lies beside the tracing, so
        that the joins must be scored.
    journal
        By default ``NAME.journal.jsonl`` beside the tracing.

    Attributes
    ----------
    questions : list of `Question`
        What is left to ask about the chosen neuron, in order.
    undecided : list of `Question`
        Those that were answered with `cannot_tell`. `show` returns to one.
    """

    def __init__(
        self, tracing: PathLike, image: Any = None, *, journal: PathLike | None = None
    ) -> None:
        self.path = Path(tracing)
        forest = _with_seeds(read_swc(tracing))
        forest = replace(forest, joins=read_joins(self.path.with_suffix(JOINS_SUFFIX), forest))
        self._first_state = State(forest, _first_neuron(forest))
        self._earlier: deque[State] = deque(maxlen=_STATES_KEPT)
        self._questions_key: tuple[Any, ...] = ()  # what `_all_questions` was made from
        self._all_questions: list[Question] = []
        self.journal = Journal(journal or self.path.with_suffix(JOURNAL_SUFFIX), forest)
        try:
            self._enter(self._replayed())
            if self.forest.joins is None:
                if image is not None and not isinstance(image, TracedImage):
                    image = TracedImage.of(forest, image)
                joins = scored_joins(self.forest, image)
                self._record("score", nodes=joins.nodes, probability=joins.probability)
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Release the journal, so that the tracing can be opened again."""
        self.journal.close()

    @property
    def forest(self) -> Forest:
        """The tracing with all edits so far."""
        return self._state.forest

    @property
    def neuron(self) -> int | None:
        """A row of the chosen tree, or None if the tracing is empty."""
        return self._state.neuron

    @property
    def answered(self) -> int:
        """How many questions were answered since the neuron was chosen."""
        return self._state.answered

    @property
    def number(self) -> int:
        """The number of the first of the `questions`. Each answer or skip adds one."""
        return self._state.passed + 1

    @property
    def is_edited(self) -> bool:
        """Whether any answer or edit stands, so that there is something to undo."""
        entries = self.journal.entries
        return any(can_be_undone(entries[index]) for index in standing_entries(entries))

    @property
    def question(self) -> Question | None:
        """The question that is due, or None once the neuron is finished."""
        shown = self._state.shown
        if asked := next((q for q in self.questions + self.undecided if q.place == shown), None):
            return asked
        if shown and len(self.forest):
            return Question("view", (nearest_node(self.forest, shown[:3]),), shown)
        return self.questions[0] if self.questions else None

    def choose(self, node: int) -> None:
        """Go on with the neuron that holds the row ``node``."""
        self._record("choose", neuron=node)

    def show(self, place: Place) -> None:
        """Go to the question with this ``place``, or else just look at that z, y, x."""
        try:
            values = np.asarray(place, float)
        except (TypeError, ValueError):
            values = np.zeros(0)
        # A join's place is the z, y, x of two nodes in turn.
        if values.ndim != 1 or not len(values) or len(values) % 3 or not np.isfinite(values).all():
            raise InputError(f"{place!r} is no place; give a finite z, y, x, or a question's place")
        self._record("show", place=values.tolist())

    def skip(self) -> None:
        """Put the question off until all others are answered."""
        if self.question is not None:
            self._record("postpone", place=self.question.place)

    def answer(self, goes_on: bool) -> None:
        """Say whether the neurite at the question's first node goes on into that at its second.

        This calls `keep` or `flip`, whichever makes the tracing agree. A neurite that goes on
        beyond a tip needs new cable, which `add` takes.
        """
        if goes_on == self._due().traced_answer:
            self.keep()
        else:
            self.flip()

    def cannot_tell(self) -> None:
        """Answer that the image does not decide. The tracing and its doubt stay as they are."""
        question = self._due()
        if question.kind == "view":
            raise InputError("nothing is asked here")
        self._record("cannot_tell", place=question.place, topic=question.topic)

    def keep(self) -> None:
        """Answer that the tracing is right here."""
        question = self._due()
        if question.is_join:
            pairs = [*question.undone, *question.made]
            self._edit("confirm_joins", {"pairs": pairs}, None, topic=question.topic)
        elif question.kind == "tip":
            self._record("check_tip", place=question.place)
        else:
            self.skip()

    def flip(self) -> None:
        """Answer that the alternative is right."""
        question = self._due()
        if not question.is_join:
            raise InputError("there is no join to flip here")
        joins = {"undone": question.undone, "made": question.made}
        self._edit("swap_joins", joins, None, topic=question.topic)

    def edit(self, name: str, **arguments: Any) -> None:
        """Apply an editing function, and stay at the place.

        Parameters
        ----------
        name
            ``"set_type"``, ``"set_soma"``, ``"move_soma"``, ``"reroot"``, ``"delete_branch"``,
            ``"delete_tree"``, ``"cut_edge"`` or ``"join_nodes"``.
        **arguments
            Those of the function of that name, without the forest.
        """
        if name not in EDITS:
            raise InputError(f"there is no edit '{name}'; choose one of {', '.join(EDITS)}")
        for row in arguments.keys() & _ROW_ARGUMENTS:
            checked_row(self.forest, arguments[row])
        self._edit(name, arguments, self.question.place if self.question else None)

    def add(self, growth: Growth) -> None:
        """Add new cable, and go to where it meets another tree, or else to its end."""
        if len(growth.tree) < 2 and not growth.meetings:
            raise InputError("no further neurite was found there; add a branch to where it leads")
        arguments = graft_arguments(growth)
        points = arguments["tree"]["points"].tolist()
        points[0] = self.forest.points[growth.node].tolist()
        place = points[-1]
        for end, other in growth.meetings[:1]:
            place = points[end] + self.forest.points[other].tolist()
        self._edit("graft", arguments, tuple(place))

    def undo(self) -> None:
        """Take back the last answer or edit, and return to the question that was due then."""
        if not self.is_edited:
            raise InputError("there is nothing to undo")
        self.journal.append({"action": "undo"})
        self._enter(self._earlier.pop() if self._earlier else self._replayed())

    def save(self, path: PathLike) -> None:
        """Write the corrected tracing as SWC, and beside it the doubts that remain on its joins."""
        forest = with_stems_of_two_nodes(self.forest)
        outputs = [Path(path), Path(path).with_suffix(JOINS_SUFFIX)]
        check_outputs(outputs, [self.path, self.path.with_suffix(JOINS_SUFFIX), self.journal.path])
        if outputs[0].suffix.lower() != ".swc":
            raise InputError(f"{path}: the output is one SWC file; give a name that ends in .swc")
        forest.write_swc(path)
        write_joins(forest, outputs[1])

    def _due(self) -> Question:
        if (question := self.question) is None:
            raise InputError("no question is left on this neuron; choose another")
        return question

    def _edit(
        self, action: str, arguments: dict[str, Any], place: Place | None, **more: Any
    ) -> None:
        edited = EDITS[action](self.forest, **arguments)
        neuron = _neuron_after_edit(self.forest, self.neuron, edited)
        self._record(action, edited, arguments=arguments, neuron=neuron, place=place, **more)

    def _record(self, action: str, edited: Forest | None = None, **details: Any) -> None:
        """Make a step. If it is refused or cannot be written, nothing changes."""
        entry: Entry = {"action": action, **details}
        state = after(self._state, entry, edited)
        self.journal.append(entry)
        if can_be_undone(entry):
            self._earlier.append(self._state)
        self._enter(state)

    def _replayed(self) -> State:
        """Return the state at the journal's end, and keep those before its last edits."""
        state, entries = self._first_state, self.journal.entries
        for index, entry in enumerate(entries):
            if not isinstance(entry.get("action"), str):
                raise self.journal.damaged(index)
        for index in standing_entries(entries):
            if can_be_undone(entries[index]):
                self._earlier.append(state)
            try:
                state = after(state, entries[index])
            except (GpureconError, LookupError, TypeError, ValueError) as error:
                raise self.journal.damaged(index) from error
        return state

    def _enter(self, state: State) -> None:
        """Make ``state`` the present one, and bring the questions up to date."""
        if self._questions_key != (state.forest, state.neuron):  # forests are compared by identity
            self._all_questions = (
                [] if state.neuron is None else questions_of(state.forest, state.neuron)
            )
        self._state, self._questions_key = state, (state.forest, state.neuron)
        turn = {place: number for number, place in enumerate(state.postponed, 1)}
        unsettled = [q for q in self._all_questions if q.place not in state.checked_tips]
        self.undecided = [q for q in unsettled if q.place in state.undecided]
        left = in_order([q for q in unsettled if q.place not in state.undecided], state.topics)
        self.questions = sorted(left, key=lambda question: turn.get(question.place, 0))


def _with_seeds(forest: Forest) -> Forest:
    """Mark the roots that lie at the seeds in a tracing's header, since SWC has no such column."""
    seeds = forest.provenance.get("seeds")
    if not seeds or forest.units is None or not len(forest):
        return forest
    roots = forest.select(forest.roots).in_units("voxel").points
    distance, seed = KDTree(seeds).query(roots)
    neuron = np.zeros(len(forest), np.int64)
    neuron[forest.roots] = np.where(distance <= _AT_SEED_VOX, seed + 1, 0)
    return replace(forest, neuron=neuron)


def _first_neuron(forest: Forest) -> int | None:
    return int(ranked_trees(forest)[0]) if len(forest) else None


def _neuron_after_edit(forest: Forest, neuron: int | None, edited: Forest) -> int | None:
    """Return a row of the tree that a neuron has become: that with its soma or seed.

    Without either, it is that with most of its nodes. If all of it was deleted, the first of the
    remaining trees takes its place.
    """
    if neuron is None or (edited.parent is forest.parent):
        return neuron
    tree = forest.tree_labels()
    rows = np.flatnonzero(tree == tree[neuron])
    if len(edited) < len(forest):  # a deletion renumbers the rows, and moves no node
        roots = edited.roots
        rows = roots[np.isin(_as_keys(edited.points[roots]), _as_keys(forest.points[rows]))]
    if not len(rows):
        return _first_neuron(edited)
    if len(held := rows[anchors(edited)[rows]]):
        return neuron if neuron in held else int(held[0])
    new_tree = edited.tree_labels()[rows]
    return int(rows[np.argmax(new_tree == np.bincount(new_tree).argmax())])


def _as_keys(points: np.ndarray) -> np.ndarray:
    """Return (n, 3) points as (n,) values that are equal where the points are."""
    return np.ascontiguousarray(points).view("V24").ravel()

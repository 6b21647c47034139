"""The state of a proofreading, and the entries of the journal that lead to it.

An entry has an ``action``. These only move through the questions:

- ``choose`` takes the tree of the row ``neuron``;
- ``show`` goes to the question at ``place``, and ``postpone`` puts that one last;
- ``score`` gives the ``nodes`` and ``probability`` of the joins, for a tracing that had none.

The others can be taken back by ``undo``. ``check_tip`` accepts the tip at ``place``, and
``cannot_tell`` leaves the question there undecided. The rest are the keys of `EDITS`, with the
function's ``arguments``, and the ``neuron`` and ``place`` to go on at. An answer on a join also has
its ``topic``. The actions and their arguments are part of the journal's format.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpurecon.assembly.editing import branches, corrections
from gpurecon.assembly.editing.decisions import Pair
from gpurecon.errors import InputError
from gpurecon.proofreading.growth import Growth
from gpurecon.proofreading.journal import Entry
from gpurecon.proofreading.questions import Place, Topic
from gpurecon.structures.forest import Forest
from gpurecon.structures.joins import Joins

_UNDECIDED = 0.5  # the probability of a join that no model has scored


def graft_arguments(growth: Growth) -> dict[str, Any]:
    """Return new cable as the arguments of the action ``graft``."""
    tree, joins = growth.tree, growth.tree.joins or Joins.none()
    return {
        "node": growth.node,
        "tree": {
            "points": tree.points.round(4),
            "parent": tree.parent,
            "radii": tree.radii.round(4),
        },
        "joins": {"nodes": joins.nodes, "probability": joins.probability},
        "meetings": growth.meetings,
    }


def _graft(forest: Forest, node: int, tree: Entry, joins: Entry, meetings: list[Pair]) -> Forest:
    """Add a tree, and an open join at each place where it meets another."""
    grown = branches.graft(forest, node, Forest(**tree, joins=_joins(**joins)))
    pairs = [(len(forest) + end - 1 if end else node, other) for end, other in meetings]
    offered = _joins(pairs, [_UNDECIDED] * len(pairs))
    return replace(grown, joins=Joins.join([grown.joins or Joins.none(), offered]))


def _joins(nodes: Any, probability: Any) -> Joins:
    return Joins(np.array(nodes, np.int64).reshape(-1, 2), np.array(probability, float))


def _topic(ends: Any, radius: float, landmark: Any, cable: float) -> Topic:
    """Rebuild a topic from the journal. A damaged one raises `ValueError` or `TypeError`."""
    points = np.asarray_chkfinite([*ends, landmark], float).reshape(len(ends) + 1, 3).tolist()
    return Topic(points[:-1], float(radius), points[-1], float(cable))


EDITS: dict[str, Callable[..., Forest]] = {
    "confirm_joins": corrections.confirm_joins,
    "swap_joins": corrections.swap_joins,
    "cut_edge": corrections.cut_edge,
    "join_nodes": corrections.join_nodes,
    "delete_tree": corrections.delete_tree,
    "delete_branch": branches.delete_branch,
    "set_type": branches.set_type,
    "set_soma": branches.set_soma,
    "move_soma": branches.move_soma,
    "reroot": branches.reroot,
    "graft": _graft,
}
_ANSWERS = ("confirm_joins", "swap_joins", "check_tip", "cannot_tell")


@dataclass(frozen=True)
class State:
    """All that an undo restores.

    Attributes
    ----------
    neuron
        A row of the chosen tree, or None for an empty forest.
    shown
        The place that the user is at, or None for the first question.
    postponed
        The questions that were skipped, which come last, in this order.
    undecided
        The questions that the user could not tell.
    answered, passed
        How many questions were answered since the neuron was chosen, and how many were answered
        or skipped.
    topics
        Those of the answers on joins since then.
    """

    forest: Forest
    neuron: int | None
    shown: Place | None = None
    postponed: tuple[Place, ...] = ()
    checked_tips: frozenset[Place] = frozenset()
    undecided: frozenset[Place] = frozenset()
    answered: int = 0
    passed: int = 0
    topics: tuple[Topic, ...] = ()


def can_be_undone(entry: Entry) -> bool:
    return entry["action"] in _ANSWERS or entry["action"] in EDITS


def standing_entries(entries: list[Entry]) -> list[int]:
    """Return the indices of the entries that no later ``undo`` has taken back."""
    standing: list[int] = []
    for index, entry in enumerate(entries):
        if entry.get("action") != "undo":
            standing.append(index)
        elif any(can_be_undone(entries[earlier]) for earlier in reversed(standing)):
            while not can_be_undone(entries[standing.pop()]):
                pass  # the moves since that edit go with it
    return standing


def after(state: State, entry: Entry, edited: Forest | None = None) -> State:
    """Return the state that an entry leads to. ``edited`` is its edit's result, if known."""
    action, place = entry["action"], tuple(entry.get("place") or ())
    if action in _ANSWERS:
        topics = state.topics + ((_topic(*entry["topic"]),) if entry.get("topic") else ())
        state = replace(state, answered=state.answered + 1, passed=state.passed + 1, topics=topics)
    match action:
        case "choose":
            neuron = branches.checked_row(state.forest, entry["neuron"])
            return State(
                state.forest, neuron, checked_tips=state.checked_tips, undecided=state.undecided
            )
        case "show":
            return replace(state, shown=place)
        case "postpone":
            others = (other for other in state.postponed if other != place)
            return replace(state, shown=None, postponed=(*others, place), passed=state.passed + 1)
        case "score":
            joins = _joins(entry["nodes"], entry["probability"])
            return replace(state, forest=replace(state.forest, joins=joins))
        case "check_tip":
            return replace(state, shown=None, checked_tips=state.checked_tips | {place})
        case "cannot_tell":
            return replace(state, shown=None, undecided=state.undecided | {place})
    forest = EDITS[action](state.forest, **entry["arguments"]) if edited is None else edited
    if forest.joins is None and state.forest.joins is not None:
        raise InputError("a join names a row that the tracing lacks")
    chosen = branches.checked_row(forest, entry["neuron"]) if len(forest) else None
    return replace(state, forest=forest, neuron=chosen, shown=place or None)

"""`gpurecon review` in a real window, on a neuron of over 50 mm in a brain of 2.9 TB at a URL.

The tracing is the gold one, with a doubtful join every 50 µm and 40 twigs cut off. The server
renders each chunk when it is asked for. Times are on the clock, and in brackets the viewer's CPU.
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import gpurecon
from benchmarks.common import DATA, Rows, with_peaks
from benchmarks.scorers import topology
from benchmarks.scorers.brain import Brain
from gpurecon.assembly.editing.join_file import JOINS_SUFFIX, write_joins
from gpurecon.graphs.traversal import parent_edges, sum_beyond
from gpurecon.structures.joins import Joins

NEURON = "mouselight_AA0888"
_JOIN_EVERY = 50  # nodes, which are 1 µm apart
_CUT_TWIGS, _GAP = 40, 4
_TWIG_NODES = 40
_QUESTIONS = 20
_LOOKING_SECONDS = 1.0  # that the user spends on a question

Times = tuple[float, float]  # seconds on the clock, and of the CPU


def write_tracing(brain: Brain, url: str, path: Path) -> None:
    """Write the gold neuron with joins to ask about, as `gpurecon trace` would write a tracing."""
    gold, rng = topology.resampled(brain.neurons[NEURON]), np.random.default_rng(0)
    edges = parent_edges(gold.parent)
    made = rng.choice(edges, len(edges) // _JOIN_EVERY, replace=False)
    beyond = sum_beyond(gold.parent, np.ones(len(gold.parent)))
    twigs = rng.choice(np.flatnonzero(beyond == _TWIG_NODES), _CUT_TWIGS, replace=False)
    is_kept, stumps = np.ones(len(beyond), bool), gold.parent[twigs]
    for _ in range(_GAP):
        is_kept[stumps], stumps = False, gold.parent[stumps]
    probability = np.r_[rng.beta(8, 0.5, len(made)), rng.uniform(0.1, 0.5, len(twigs))]
    joins = Joins(np.vstack([made, np.column_stack([twigs, stumps])]), probability)
    forest = gpurecon.Forest(
        gold.points,
        gold.parent,
        radii=np.where(gold.parent < 0, 7, 1),
        types=np.where(gold.parent < 0, 1, 2),
        units="um",
        voxel_size=(1, 1, 1),
        provenance={"input": url},
        joins=joins,
    ).select(is_kept)
    forest.write_swc(path)
    write_joins(forest, path.with_suffix(JOINS_SUFFIX))


def run(device: str) -> Rows:
    brain = Brain([DATA / "morphologies" / "axons" / f"{NEURON}.swc"])
    with brain.served() as url, tempfile.TemporaryDirectory() as folder:
        write_tracing(brain, url, tracing := Path(folder, "neuron.swc"))
        screen = ["xvfb-run", "-a", "-s", "-screen 0 1920x1080x24"]
        needs_screen = sys.platform == "linux" and not os.environ.get("DISPLAY")
        command = [*screen * needs_screen, sys.executable, "-m", __name__, str(tracing)]
        output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
        neuron = gpurecon.read_swc(tracing).longest_trees(1)[0]
    yield NEURON, f"{neuron.cable_length / 1000:.1f} mm, {len(neuron):,} nodes"
    yield from map(tuple, json.loads(output.splitlines()[-1]))
    yield "chunks read", f"{brain.reads.total():,}"


class _User:
    """Works in the window of `gpurecon review`, and times each step until its picture is drawn."""

    def __init__(self, panel: Any) -> None:
        from qtpy.QtWidgets import QApplication

        self.panel, self.process_events = panel, QApplication.processEvents

    def wait(self, is_done: Callable[[], bool]) -> None:
        self.process_events()
        while not is_done():
            time.sleep(0.002)
            self.process_events()

    def timed(self, step: Callable[[], Any]) -> tuple[Times, Times]:
        """Return the times until the question's picture is drawn, and until the overview is too."""
        until = time.perf_counter() + _LOOKING_SECONDS
        self.wait(lambda: time.perf_counter() > until)
        panel, start = self.panel, _now()
        step()
        panel.overview_timer.blockSignals(True)  # on a busy machine it might come first
        self.wait(lambda: panel.view.has_picture)
        self.process_events()
        picture = _since(start)
        panel.overview_timer.blockSignals(False)
        self.wait(lambda: not panel.overview_timer.isActive())
        self.wait(lambda: all(layer.loaded for layer in panel.viewer.layers))
        self.process_events()
        return picture, _since(start)

    def edit(self, action: Callable[[], Any], node: int) -> tuple[Times, Times]:
        self.panel.overview.picks.add(self.panel.forest.points[node])
        return self.timed(action)

    def rows(self) -> Rows:
        panel, actions = self.panel, self.panel.actions
        steps = []
        for step in ("keep", "keep", "Later (L)", "change") * (_QUESTIONS // 4):
            as_traced = panel.session.question.traced_answer
            is_yes = {"keep": as_traced, "change": not as_traced}.get(step)
            button = step if is_yes is None else "Yes (Y)" if is_yes else "No (N)"
            steps.append(self.timed(actions[button]))
            if step == "change":  # or later steps would concern a smaller neuron
                self.timed(actions["Undo (U)"])
                self.timed(actions["Later (L)"])
        yield from _timing_rows(f"the next question, {len(steps)} times", steps)
        edits = []
        for name in ("Cut", "Delete branch", "Set the branch's type", "Set soma", "Re-root"):
            edits.append(self.edit(actions[name], len(panel.forest) // 2))
            edits.append(self.timed(actions["Undo (U)"]))
        yield from _timing_rows("five edits and their undos", edits)


def _now() -> Times:
    return time.perf_counter(), time.process_time()


def _since(start: Times) -> Times:
    clock, cpu = _now()
    return clock - start[0], cpu - start[1]


def _text(times: Any) -> str:
    return "{:.2f} s ({:.2f})".format(*times)


def _timing_rows(case: str, steps: list[tuple[Times, Times]]) -> Rows:
    cases = case, "the same, until napari has drawn the overview too"
    for name, times in zip(cases, zip(*steps, strict=True), strict=True):
        yield name, f"median {_text(np.median(times, 0))}, at most {_text(np.max(times, 0))}"


def _measure_in_window(tracing: str) -> None:
    """Run the command in this process, with a `_User` in place of napari's event loop."""
    os.environ.setdefault("NAPARI_ASYNC", "1")  # as the command does before it imports napari
    import napari

    from gpurecon.cli import review
    from gpurecon.napari import review_window

    panels, starts, rows = [], [], []
    open_window = review_window.open_window

    def open_and_keep(*arguments: Any) -> Any:
        starts.append(_now())
        panels.append(open_window(*arguments))
        return panels[0]

    def work() -> Rows:
        user = _User(panels[0])
        user.wait(lambda: user.panel.view.has_picture)
        user.process_events()
        from_command = time.time() - psutil.Process().create_time(), time.process_time()
        yield "the first question, from opening the window", _text(_since(starts[0]))
        yield "the same, from starting Python", _text(from_command)
        yield from user.rows()

    def measure() -> None:
        measured, peaks = zip(*with_peaks(work()), strict=True)
        rows.extend([*measured, ("the viewer's peak memory", f"{max(peaks):.2f} GB")])
        panels[0].viewer.close()

    review_window.open_window, napari.run = open_and_keep, measure  # type: ignore[assignment]
    review.add_arguments(parser := argparse.ArgumentParser())
    review.run(parser.parse_args([tracing]))
    print(json.dumps(rows))


if __name__ == "__main__":
    _measure_in_window(sys.argv[1])

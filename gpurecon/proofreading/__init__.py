"""Checking and correcting a tracing, one neuron at a time. Nothing here needs a window.

In go an SWC file and its image. Out come questions, each with a picture, and a corrected `Forest`.

Read in this order:

1. `session`: `Proofreading`, which holds the tracing, the chosen neuron and its queue.
2. `questions` and `order`: what is asked, and when.
3. `history`: the state, and the entries that change it. `journal` keeps those on disk.
4. `image`, `crops` and `sketch`: where the tracing lies in its image, the voxels around a question,
   and the lines over them. `letters`, `ruler`, `wording` and `keys` label that picture.
5. `growth`: new cable, along the brightest path or from the tracer.

The edits themselves are in `gpurecon.assembly.editing`, and the window in `gpurecon.napari`.
"""

from gpurecon.assembly.editing.branches import (
    delete_branch,
    move_soma,
    reroot,
    set_soma,
    set_type,
)
from gpurecon.proofreading.questions import Question
from gpurecon.proofreading.session import Proofreading

__all__ = [
    "Proofreading",
    "Question",
    "delete_branch",
    "move_soma",
    "reroot",
    "set_soma",
    "set_type",
]

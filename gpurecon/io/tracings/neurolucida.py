"""Neurolucida's ASC: nested lists in brackets, one for each contour and each neurite.

MorphIO reads the neurites. The somas are read here, because MorphIO takes only one contour.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from gpurecon.errors import InputError
from gpurecon.graphs.groups import rows_by_label
from gpurecon.graphs.traversal import component_labels
from gpurecon.io.formats.stored import vendor_reader
from gpurecon.io.text import read_text
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import SOMA_TYPE

_TOKEN = re.compile(r'"[^"\n]*"|;.*|[()]')  # brackets in strings and comments do not count
_SOMA_TAG = re.compile(r"\(\s*CellBody\s*\)", re.IGNORECASE)
_SOMA_NAME = re.compile(r'\(\s*"\s*(soma|cell[ _]?body)[\s_\d]*"', re.IGNORECASE)
_NUMBER = r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"
_POINT = re.compile(r"\(\s*" + r"[\s,]+".join([_NUMBER] * 4))  # x, y, z and diameter
# A branch that is thinner than this share of its fork starts at its own radius, as in NEURON and
# NeuroM. A cone from the fork's radius would add much surface.
_THIN_BRANCH = 0.5
# Each fork on a path opens a bracket. MorphIO recurses on them, and far more overflow its stack.
_DEEPEST_NESTING = 1000


def read_neurolucida(path: Path) -> Forest:
    """Read an ASC file, in µm. Each soma becomes one node, and each neurite joins the nearest."""
    text = read_text(path)
    _check_nesting(path, text)
    contours, neurites = _split_off_somas(text)
    if not all(np.isfinite(contour).all() for contour in contours):
        raise InputError(f"{path}: a soma has a point that is not finite; mend it")
    somas = _somas(contours)
    if len(somas) and not any(_lists(neurites, 0, len(neurites))):  # MorphIO refuses an empty text
        types = np.full(len(somas), SOMA_TYPE)
        return Forest(somas[:, 2::-1], np.full(len(somas), -1), somas[:, 3], types, "um")
    morphio = vendor_reader("morphio", path)
    try:
        warnings = morphio.WarningHandlerCollector()
        cell = morphio.Morphology(neurites, "asc", warning_handler=warnings)
    except (morphio.MorphioError, RuntimeError) as error:
        cause = " ".join(word for word in str(error).split() if "\x1b" not in word)[:200]
        raise InputError(
            f"{path}: not read as Neurolucida ASC ({cause}); export it as SWC"
        ) from None
    rows = [(*soma, SOMA_TYPE, -1) for soma in somas]  # x, y, z, radius, type and parent
    last_row: dict[int, int] = {}  # of each section
    for section in cell.iter():
        points, radii = section.points, section.diameters / 2
        if section.is_root:
            gaps = np.linalg.norm(somas[:, :3] - points[0], axis=1) - somas[:, 3]
            parent = int(gaps.argmin()) if len(somas) else -1
        else:  # its first point repeats the fork
            parent = last_row[section.parent.id]
            if radii[0] >= _THIN_BRANCH * rows[parent][3]:
                points, radii = points[1:], radii[1:]
        for point, radius in zip(points, radii, strict=True):
            rows.append((*point, radius, int(section.type), parent))
            parent = len(rows) - 1
        last_row[section.id] = parent
    table = np.reshape(rows, (-1, 6))
    if not np.isfinite(table[:, :3]).all():
        raise InputError(f"{path}: a neurite has a point that is not finite; mend it")
    return Forest(table[:, 2::-1], table[:, 5], table[:, 3], table[:, 4], "um")


def _check_nesting(path: Path, text: str) -> None:
    """Refuse brackets that are nested more deeply than any neuron's forks."""
    depth = 0
    for token in _TOKEN.findall(text):
        depth = max(depth + (token == "(") - (token == ")"), 0)
        if depth > _DEEPEST_NESTING:
            raise InputError(
                f"{path}: its brackets are nested over {_DEEPEST_NESTING} deep; export it as SWC"
            )


def _split_off_somas(text: str) -> tuple[list[np.ndarray], str]:
    """Return each soma contour as (n, 4) x, y, z and diameter, and the text without them."""
    contours, kept, position = [], [], 0
    for start, stop in _lists(text, 0, len(text)):
        items = [text[slice(*span)] for span in _lists(text, start + 1, stop - 1)]
        if not (_SOMA_NAME.match(text, start) or any(map(_SOMA_TAG.match, items))):
            continue
        if points := [match.groups() for match in map(_POINT.match, items) if match]:
            contours.append(np.array(points, float))
        kept += [text[position:start], "\n" * text.count("\n", start, stop)]  # keeps line numbers
        position = stop
    return contours, "".join(kept) + text[position:]


def _lists(text: str, start: int, stop: int) -> Iterator[tuple[int, int]]:
    """Yield where each outermost pair of brackets in a stretch of text starts and stops."""
    depth = opening = 0
    for token in _TOKEN.finditer(text, start, stop):
        if token[0] == "(":
            opening = opening if depth else token.start()
            depth += 1
        elif token[0] == ")" and depth:
            depth -= 1
            if not depth:
                yield opening, token.end()


def _somas(contours: list[np.ndarray]) -> np.ndarray:
    """Return the (m, 4) x, y, z and radius of the somas.

    A soma may be outlined in several planes. Contours belong to one soma if their spheres overlap
    and one's centre lies over the other. It gets their mean centre and their largest mean radius.
    """
    if not contours:
        return np.zeros((0, 4))
    centres = np.array([contour[:, :3].mean(0) for contour in contours])
    radii = np.array(
        [
            np.linalg.norm(contour[:, :3] - centre, axis=1).mean() or contour[:, 3].mean() / 2
            for contour, centre in zip(contours, centres, strict=True)
        ]
    )
    over = KDTree(centres[:, :2]).query_ball_point(centres[:, :2], abs(radii))  # a list for each
    pairs = np.array([(one, other) for one, others in enumerate(over) for other in others])
    is_near = np.ptp(centres[pairs, 2], axis=1) <= radii[pairs].sum(1)
    somas = rows_by_label(component_labels(len(contours), pairs[is_near]))
    return np.array([[*centres[rows].mean(0), radii[rows].max()] for rows in somas])

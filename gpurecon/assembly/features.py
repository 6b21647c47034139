"""The join model's inputs. None changes if the image is mirrored, transposed or brightened.

A change here needs a new model, and a new `FORMAT_VERSION` of it.
"""

from __future__ import annotations

import numpy as np

from gpurecon.assembly.candidates import SOMA, Candidates
from gpurecon.assembly.frame import stretched
from gpurecon.assembly.likeness import Likeness
from gpurecon.assembly.survey import BRIGHTNESS, CALIBRE, Survey
from gpurecon.kernels.neighbours import nearest_in
from gpurecon.structures.curves import dot, norm, unit

_SPANS = np.array([(0, 3), (1, 7), (3, 12), (6, 22), (0, 45)])  # nodes, for an arm's directions
_BETWEEN = np.array([1, 2, 3, 4, 5]) / 6  # of the way from side to side
_AHEAD_VOX = np.array([3.0, 5.5])
_SHELLS_VOX = np.array([3.0, 7.0, 13.0])
_FACE_VOX = 10.0  # further from a face or a soma, the distance says nothing
_BOTH_WAYS = np.array([1, -1])


def join_features(survey: Survey, candidates: Candidates) -> np.ndarray:
    """(m, 2, features) float32: each candidate as each of its sides sees it."""
    rows, kinds, curves, frame = candidates.rows, candidates.kinds, survey.curves, survey.frame
    ways = candidates.ways[..., None] * _BOTH_WAYS  # the main arm, and what lies the other way
    windows = survey.windows(rows[..., None], ways)
    windows[kinds == SOMA] = windows[kinds == SOMA, :1, :1]
    windows[kinds == SOMA, ..., CALIBRE] = np.log(
        frame.somas.radii[candidates.soma[candidates.soma >= 0], None, None]
    )
    brightness = windows[:, :, 0, 1:3, BRIGHTNESS].mean((1, 2))[:, None].repeat(2, 1)
    windows[..., BRIGHTNESS] -= brightness[..., None, None]
    chords = stretched(candidates.points[:, ::-1] - candidates.points, frame.depth)
    ahead = candidates.points + 3 * survey.headings(rows, candidates.ways)
    steps = (rows[:, 1] - rows[:, 0])[:, None] * candidates.ways
    on_one_curve = (curves.curve[rows[:, :1]] == curves.curve[rows[:, 1:]]) & (steps != 0)
    single = [
        np.log1p(norm(chords)),
        np.log1p(candidates.gaps)[:, None],
        np.abs(unit(chords)[..., 0]),
        candidates.in_one_zone[:, None],
        on_one_curve,
        on_one_curve * np.log1p(np.abs(steps)),
        frame.to_faces(candidates.points).clip(-1, _FACE_VOX),
        frame.to_faces(ahead).clip(-3, _FACE_VOX),
        np.log1p(survey.clearance[rows]),
    ]
    return _flattened(
        rows.shape,
        np.stack(np.broadcast_arrays(*single), -1),
        kinds[..., None] == np.arange(SOMA + 1),
        np.log1p(survey.room(rows[..., None], ways).clip(max=200)),
        windows,
        *_geometry(survey, candidates, ways),
        _between(survey, candidates, brightness),
        Likeness(survey)(rows, ways),
        _gathering(survey, candidates)[:, None].repeat(2, 1),
        survey.setting(rows, brightness),
    )


def _gathering(survey: Survey, candidates: Candidates) -> np.ndarray:
    """(m, 5) how many arms pass at two distances, and how they aim here, as all do at a soma."""
    middles = candidates.points.mean(1)
    distance, near = nearest_in(survey.sparse_nodes, middles, 64, _SHELLS_VOX[-1])
    found = np.isfinite(distance)
    place, near, shells = np.nonzero(found)[0], 3 * near[found], len(_SHELLS_VOX)
    outward = survey.places.take(near, 0) - stretched(middles, survey.frame.depth).take(place, 0)
    aim = np.square(np.square(dot(unit(outward), survey.tangents.take(near, 0)) ** 2))
    keys = shells * place + np.searchsorted(_SHELLS_VOX, distance[found])
    counts, aims = (
        np.bincount(keys, w, shells * len(middles)).reshape(-1, shells) for w in (None, aim)
    )
    return np.log1p(np.hstack([counts, aims[:, 1:]]))


def _geometry(survey: Survey, candidates: Candidates, ways: np.ndarray) -> list[np.ndarray]:
    """Angles and offsets among the four arms, each as (m, 2, ..., spans)."""
    curves, depth = survey.curves, survey.frame.depth
    nodes = curves.shifted(candidates.rows[..., None, None, None], ways[..., None, None] * _SPANS)
    points = survey.places.take(nodes, 0).astype(np.float32)  # (m, side, arm, span, end, 3)
    stems = np.flatnonzero(candidates.soma >= 0)  # a soma's main arm runs to its centre
    surface = stretched(candidates.points[stems, 1], depth)[:, None, None]
    inward = stretched(survey.frame.somas.centres[candidates.soma[stems]], depth)
    inward = inward[:, None, None] - surface
    points[stems, 1, 0] = surface + unit(inward) * np.minimum(_SPANS, norm(inward))[..., None]
    points[stems, 1, 1] = surface

    starts, spans = points[..., 0, :], points[..., 1, :] - points[..., 0, :]
    arms, others = unit(spans), unit(spans)[:, ::-1]
    to_other = starts[:, ::-1, :1, :1] - starts
    along = dot(to_other, arms)
    aside = norm(to_other - along[..., None] * arms)
    chord = (starts[:, ::-1] - starts)[:, :, 0]
    common = unit(others[:, :, 0] - arms[:, :, 0])
    return [
        norm(spans) / np.diff(_SPANS)[:, 0],
        np.abs(arms[..., 0]),
        norm(arms[:, :, :, None] + others[:, :, None]),  # about the turn, in radians
        norm(arms[:, :, 0] + arms[:, :, 1]),
        norm(np.diff(arms, axis=3)),
        np.arcsinh(along / 3),
        np.log1p(aside),
        norm(unit(chord) + arms[:, :, 0]),
        np.log1p(norm(chord - dot(chord, common)[..., None] * common)),
    ]


def _between(survey: Survey, candidates: Candidates, brightness: np.ndarray) -> np.ndarray:
    """(m, 2, 5, 7) the nearest node or trail: on each side's half of the way, and ahead."""
    index, channels, tangents = survey.cloud
    headings = survey.headings(candidates.rows, candidates.ways)[:, :, None].repeat(2, 2)
    ahead = candidates.points[:, :, None] + headings * _AHEAD_VOX[:, None]
    bridges = candidates.bridges(survey, _BETWEEN, np.arange(len(candidates))[:, None])
    places = np.hstack([bridges, ahead.reshape(-1, 4, 3)])
    chords = unit(np.diff(candidates.points, axis=1)).repeat(len(_BETWEEN), 1)
    distance, near = nearest_in(index, places)
    values, ways = channels[near], np.hstack([chords, headings.reshape(-1, 4, 3)])
    values[..., BRIGHTNESS] -= brightness[:, :1]
    values = np.dstack([values, np.log1p(distance), np.abs(dot(tangents[near], ways))])
    return values[:, [[0, 1, 2, 5, 6], [4, 3, 2, 7, 8]]]


def node_features(survey: Survey, rows: np.ndarray) -> np.ndarray:
    """(n, features) float32, with the shorter way to an end first."""
    curves, frame, channels = survey.curves, survey.frame, survey.channels
    is_first_nearer = survey.room(rows, -np.ones_like(rows)) == curves.to_ends[rows]
    ways = np.where(is_first_nearer, -1, 1)[:, None] * _BOTH_WAYS
    room = survey.room(rows[:, None], ways)
    windows = survey.windows(rows[:, None], ways)
    brightness = windows[:, :, :2, BRIGHTNESS].mean((1, 2))
    windows[..., BRIGHTNESS] -= brightness[:, None, None]

    looked_from = np.column_stack([rows, rows[:, None] + ways * room])  # here, and at both ends
    other, clearance = survey.neighbour[looked_from], survey.clearance[looked_from]
    beside = [
        np.log1p(clearance),
        (clearance / curves.radius[other].clip(0.5)).clip(max=4),
        np.abs(dot(survey.tangents[looked_from], survey.tangents[other])),
        np.abs(unit(survey.places[other] - survey.places[looked_from])[..., 0]),
        np.log1p(curves.lengths[curves.curve[other]].clip(max=200)),
        np.log1p(curves.to_ends[other].clip(max=30)),
        channels[other, BRIGHTNESS] - brightness[:, None],
        frame.to_faces(curves.points[looked_from]).clip(-1, _FACE_VOX),
        frame.somas.nearest(curves.points[looked_from].reshape(-1, 3), _FACE_VOX)[0]
        .clip(max=_FACE_VOX)
        .reshape(-1, 3),
    ]
    return _flattened(
        rows.shape,
        windows,
        np.log1p(room.clip(max=200)),
        np.abs(survey.tangents[rows, 0]),
        *beside,
        channels[other][..., :BRIGHTNESS],
        survey.setting(rows, brightness),
    )


def _flattened(shape: tuple[int, ...], *parts: np.ndarray) -> np.ndarray:
    return np.concatenate([part.reshape(*shape, -1) for part in parts], -1, dtype=np.float32)

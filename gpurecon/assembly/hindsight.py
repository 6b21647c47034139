"""The join model's opinion of a tracing that does not say how sure its joins were."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from gpurecon.assembly.branches import weigh_branches
from gpurecon.assembly.candidates import TIP, propose_links
from gpurecon.assembly.frame import Frame
from gpurecon.assembly.scoring import score
from gpurecon.assembly.sections import sections
from gpurecon.assembly.settings import AssemblySettings
from gpurecon.assembly.survey import Survey
from gpurecon.assembly.zones import Arms, find_zones
from gpurecon.structures.curves import Curves
from gpurecon.structures.forest import Forest
from gpurecon.structures.joins import LIKELY, Joins
from gpurecon.structures.volume import as_volume

_FADED_SHARE = 0.3  # of the intensity before and after; below it the field would fade too


def with_joins(forest: Forest, image: Any = None) -> Forest:
    """The forest, with its forks, crossings, sharp turns and gaps judged if they have not been."""
    if forest.joins is not None:
        return forest
    volume = None if image is None else as_volume(image)
    size = forest.voxel_size or (volume.full_voxel_size if volume else None)
    voxels = forest.in_units("voxel", size) if forest.units == "um" and (size or volume) else forest
    scale = np.array(forest.provenance.get("field", {}).get("scale", (1, 1, 1)))
    curves, node = sections(
        replace(voxels, points=voxels.points / scale, radii=voxels.radii / scale[2])
    )
    if not len(curves):
        return replace(forest, joins=Joins.none())
    if volume is not None:
        curves = _with_intensity(curves, np.asarray(volume.channel()), scale)
    depth = size[0] * scale[0] / (size[2] * scale[2]) if size else 1.0
    frame, origin = Frame.around(curves.points, depth)
    survey = Survey(replace(curves, points=curves.points - origin), frame)
    found = Joins.join([_links(survey, node, forest), _branches(survey, node, forest)])
    return replace(
        forest, joins=found[found.are_made(forest.parent) | (found.probability > LIKELY)]
    )


def _with_intensity(curves: Curves, pixels: np.ndarray, scale: np.ndarray) -> Curves:
    voxels = (curves.points * scale).round().astype(int).clip(0, np.subtract(pixels.shape, 1))
    height = np.nan_to_num(pixels[*voxels.T] - np.nanmedian(pixels[::4, ::4, ::4])).clip(1e-9)
    flanks = height[curves.shifted(np.arange(len(height))[:, None], np.array([-6, 6]))].min(1)
    strength = np.minimum(height / (_FADED_SHARE * flanks), 1)
    values = np.column_stack([strength, curves.radius, height / height.max()])
    return replace(curves, values=values)


def _links(survey: Survey, node: np.ndarray, forest: Forest) -> Joins:
    arms = Arms.around(survey, find_zones(survey, np.zeros(len(node), bool)))
    candidates, pairs = propose_links(survey, arms, 0)
    was_linked = arms.are_linked(survey, pairs)
    child = node[candidates.rows[was_linked].sum(1) // 2 + 1]
    probability = score(survey, candidates, AssemblySettings()).probability[was_linked]
    return Joins(np.column_stack([child, forest.parent[child]]), probability)[
        forest.parent[child] >= 0
    ]


def _branches(survey: Survey, node: np.ndarray, forest: Forest) -> Joins:
    candidates, scores = weigh_branches(survey, AssemblySettings())
    nodes, curve = node[candidates.rows], np.full(len(forest) + 1, -1)  # row -1 is nobody
    curve[node] = survey.curves.curve
    is_fork = (candidates.kinds[:, 0] == TIP) & (
        curve[forest.parent[nodes[:, 0]]] == curve[nodes[:, 1]]
    )
    nodes[is_fork, 1] = forest.parent[nodes[is_fork, 0]]
    return Joins(nodes, scores.probability)

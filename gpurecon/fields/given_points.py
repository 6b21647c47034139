"""Making somas and seeds of the points that a user gave."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from gpurecon.errors import SettingsError
from gpurecon.fields.somas import somas_at
from gpurecon.io.points import Markers
from gpurecon.structures.curves import Curves
from gpurecon.structures.somas import Somas

ON_VOX = 4.0  # a point this near a soma or a centreline is on it: about a neurite's width


def with_given_points(
    found: Somas, curves: Curves, somas: Markers | None, seeds: Markers | None
) -> Somas:
    """Return the frame's somas, given those that were ``found`` and the ``curves`` near the points.

    The user's ``somas`` take the place of those found. A neuron's first point is its soma, and any
    further ones are on its neurites. ``seeds`` choose among the somas, or lie on neurites. The
    somas that they do not choose stay, so that their cable is not taken for the seeds'.
    """
    if somas is not None:
        is_first = _is_first(somas.neuron)
        if seeds is not None and not is_first.all():
            raise SettingsError("with `seeds`, `somas` may have only one point for each neuron")
        bodies = somas_at(somas.points[is_first], found)
        if seeds is None:
            bodies = replace(bodies, neuron=somas.neuron[is_first])
            is_further = ~is_first & (_hosts(bodies, somas.points) < 0)
            return bodies.followed_by(_bare_points(somas, is_further))
        found = bodies
    return found if seeds is None else _with_seeds(found, curves, seeds)


def _with_seeds(found: Somas, curves: Curves, seeds: Markers) -> Somas:
    """Put a soma or a bare point at each seed, before the somas that have no seed."""
    host = _hosts(found, seeds.points)
    is_on_neurite = (host < 0) & _is_on_neurite(curves, seeds.points)
    if seeds.somas is not None:
        is_on_neurite |= (host < 0) & ~np.isin(seeds.neuron, seeds.somas)
    # Where there is neither, the image's soma was missed. One soma needs only one of its points.
    is_soma = np.where(host < 0, ~is_on_neurite, _is_first(np.column_stack([host, seeds.neuron])))
    bodies = replace(somas_at(seeds.points[is_soma], found), neuron=seeds.neuron[is_soma])
    others = found.select(~np.isin(np.arange(len(found)), host))
    somas = bodies.followed_by(_bare_points(seeds, is_on_neurite)).followed_by(others)
    return replace(somas, are_seeds=True)


def _hosts(somas: Somas, points: np.ndarray) -> np.ndarray:
    """Return the soma that each point lies on, or -1."""
    distance, filling = somas.nearest(points, ON_VOX)
    return np.where(np.isfinite(distance), np.append(somas.owner, -1)[filling], -1)


def _is_on_neurite(curves: Curves, points: np.ndarray) -> np.ndarray:
    """Return which points are on a centreline."""
    return np.isfinite(KDTree(curves.points).query(points, distance_upper_bound=ON_VOX)[0])


def _bare_points(markers: Markers, is_chosen: np.ndarray) -> Somas:
    """Return the chosen points as somas without a body."""
    points, neuron = markers.points[is_chosen], markers.neuron[is_chosen]
    return replace(Somas.of([]), centres=points, radii=np.zeros(len(points)), neuron=neuron)


def _is_first(rows: np.ndarray) -> np.ndarray:
    """Return which rows are the first with their value."""
    return np.isin(np.arange(len(rows)), np.unique(rows, axis=0, return_index=True)[1])

"""Intensity along the neurites, less the local background, and the axon's initial segment."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd
from scipy import ndimage
from scipy.optimize import OptimizeWarning, curve_fit

from gpurecon.cultures.trees import neuron_of_nodes
from gpurecon.graphs.traversal import sum_to_root
from gpurecon.structures.boxes import Tile
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import AXON_TYPE

__all__ = ["intensity_profiles"]

AIS_COLUMNS = ("ais_area", "ais_variance", "ais_height", "ais_centre", "ais_width", "ais_ratio")
_CLEARANCE_VOX = 3  # two pixels, and half a window
_SEARCH_VOX = np.arange(3.0, 30)  # how far aside a clear window is sought


def intensity_profiles(forest: Forest, planes: np.ndarray, mask: np.ndarray) -> pd.DataFrame:
    """One row for each node of a neurite and each of the (c, y, x) ``planes``, all in pixels.

    The ``forest`` has its somas first. ``neurite`` counts each neuron's stems from 1, and
    ``distance`` runs along the tree from the stem's start. ``intensity`` is less the
    ``background``, which is interpolated between the nearest 3 × 3 windows on each side that are
    clear of ``mask``.

    Parameters
    ----------
    forest
        A culture's trees, in pixels.
    planes
        The channels to measure.
    mask
        (y, x) all that is neuron.

    Returns
    -------
    A data frame.

    References
    ----------
    NeuroTreeTracer: Kayasandik et al. 2018, Scientific Reports.
    """
    parent, points = forest.parent, forest.points[:, 1:]
    rows, neuron = np.flatnonzero(parent >= 0), neuron_of_nodes(forest)
    is_stem = (parent >= 0) & (parent[parent] < 0)
    stem = np.zeros(len(forest), int)
    stem[is_stem] = pd.Series(neuron[is_stem]).groupby(neuron[is_stem]).cumcount() + 1
    distance = sum_to_root(parent, forest.edge_lengths() * ~is_stem)
    free = ~ndimage.binary_dilation(mask, np.ones((3, 3)), _CLEARANCE_VOX)
    windows, weights = _windows(points[rows], points[rows] - points[parent[rows]], free)
    common = {
        "neuron": neuron[rows],
        "neurite": sum_to_root(parent, stem)[rows],
        "node": rows,
        "type": forest.types[rows],
        "distance": distance[rows],
        "y": points[rows, 0],
        "x": points[rows, 1],
    }
    tables = []
    for channel, plane in enumerate(planes):
        ground = (ndimage.uniform_filter(plane, 3)[*windows] * weights).sum(1)
        light = ndimage.map_coordinates(plane, points[rows].T, order=3, mode="nearest")
        measured = {"channel": channel, "intensity": light - ground, "background": ground}
        tables.append(pd.DataFrame(common | measured))
    return pd.concat(tables, ignore_index=True)


def _windows(
    points: np.ndarray, tangents: np.ndarray, free: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The (2, n, 2) pixel of each side's window, and the (n, 2) weight of each."""
    normals = tangents[:, ::-1] * (1, -1) / np.hypot(*tangents.T).clip(1e-9)[:, None]
    windows, weights = np.zeros((2, len(points), 2), int), np.zeros((len(points), 2))
    for side, way in enumerate((1, -1)):
        rows = np.arange(len(points))
        for step in _SEARCH_VOX:
            places = (points[rows] + way * step * normals[rows]).round().astype(int)
            places = places.clip(0, np.subtract(free.shape, 1))
            is_free = free[*places.T]
            windows[:, rows[is_free], side] = places[is_free].T
            weights[rows[is_free], side], rows = 1 / step, rows[~is_free]
    hemmed = ~weights.any(1)
    if hemmed.any():  # take the nearest clear place in any direction
        nearest = ndimage.distance_transform_edt(~free, return_distances=False, return_indices=True)
        windows[:, hemmed] = nearest[:, *points[hemmed].round().astype(int).T][..., None]
        weights[hemmed] = 1
    return windows, weights / weights.sum(1, keepdims=True)


def soma_intensities(somas: np.ndarray, planes: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """(somas, channels) the mean in each soma, less a plane through the clear ground around it."""
    free = ~ndimage.binary_dilation(mask | (somas > 0), np.ones((3, 3)), _CLEARANCE_VOX)
    values = np.full((somas.max(), len(planes)), np.nan)
    for row, box in enumerate(ndimage.find_objects(somas)):
        box = Tile.around(box, 12, somas.shape).outer
        if free[box].any():
            near, inside = planes[:, *box], somas[box] == row + 1
            offsets = np.argwhere(free[box]) - np.argwhere(inside).mean(0)
            terms = np.column_stack([np.ones(len(offsets)), offsets])
            ground = np.linalg.lstsq(terms, near[:, free[box]].T)[0][0]
            values[row] = near[:, inside].mean(1) - ground
    return values


def _stems(profile: pd.DataFrame) -> list[pd.DataFrame]:
    """Nodes are listed trunk by trunk, so a stem's own come first, until their numbers jump."""
    return [
        own[own["node"] - own["node"].iloc[0] == np.arange(len(own))]
        for _, own in profile.groupby("neurite")
    ]


def axon_stem_length(profile: pd.DataFrame) -> float:
    """Of one neuron in one channel; NaN if it has no axon."""
    axons = (own for own in _stems(profile) if own["type"].iloc[0] == AXON_TYPE)
    return float(next((own["distance"].max() for own in axons), np.nan))


def initial_segment(profile: pd.DataFrame, span: float) -> tuple[float, ...]:
    """The `AIS_COLUMNS` of one neuron in one channel; NaN if it has no axon."""
    stems = [own[own["distance"].cummax().le(span)] for own in _stems(profile)]
    axons = [own for own in stems if own["type"].iloc[0] == AXON_TYPE and len(own) > 3]
    if not axons:
        return (np.nan,) * len(AIS_COLUMNS)
    distance, light = axons[0][["distance", "intensity"]].to_numpy().T
    others = [own["intensity"].mean() for own in stems if own is not axons[0]]
    ratio = light.mean() / np.mean(others) if others and np.mean(others) > 0 else np.nan
    return np.trapezoid(light, distance), light.var(ddof=1), *_bell(distance, light), ratio


def _bell(distance: np.ndarray, light: np.ndarray) -> tuple[float, ...]:
    def gaussian(x: np.ndarray, height: float, centre: float, width: float) -> np.ndarray:
        return height * np.exp(-0.5 * ((x - centre) / width) ** 2)

    end, scale = distance.max(), np.abs(light).max() or 1
    bounds = (0, 0, end / 50), (2, end, 5 * end)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", OptimizeWarning)
        try:
            fit = curve_fit(
                gaussian, distance, light / scale, (0.7, end / 2, end / 4), bounds=bounds
            )
        except RuntimeError:
            return (np.nan,) * 3
    return tuple(fit[0] * (scale, 1, 1))

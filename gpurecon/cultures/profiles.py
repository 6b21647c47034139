"""Intensity along the neurites, less the local background, and the axon's initial segment."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd
from scipy import ndimage
from scipy.optimize import OptimizeWarning, curve_fit

from gpurecon.cultures.nearest import dilated, nearest_pixels
from gpurecon.cultures.trees import neuron_of_nodes, unit_normals
from gpurecon.graphs.traversal import sum_to_root
from gpurecon.structures.boxes import Tile
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import AXON_TYPE

__all__ = ["intensity_profiles"]

# The measures of the axon's initial segment (AIS).
AIS_COLUMNS = ("ais_area", "ais_variance", "ais_height", "ais_centre", "ais_width", "ais_ratio")
_CLEARANCE_VOX = 3  # from the mask to a background window's centre: two pixels and half a window
_SEARCH_VOX = np.arange(3.0, 30)  # the distances from a node at which such a window is sought


def intensity_profiles(forest: Forest, planes: np.ndarray, mask: np.ndarray) -> pd.DataFrame:
    """Return the intensity at each node of a neurite, in each channel. Lengths are in pixels.

    The ``forest`` has its somas first. ``neurite`` counts each neuron's stems from 1, and
    ``distance`` runs along the tree from the stem's start. ``intensity`` is less the
    ``background``, which is interpolated between the nearest 3 × 3 windows on each side that are
    clear of ``mask``.

    Parameters
    ----------
    forest
        A culture's trees, in pixels.
    planes
        The (c, y, x) channels to measure.
    mask
        The (y, x) mask of all neurons.

    Returns
    -------
    A data frame with one row for each node and channel.

    References
    ----------
    NeuroTreeTracer: Kayasandik et al. 2018, Scientific Reports.
    """
    parent = forest.parent
    points = forest.points[:, 1:]
    nodes = np.flatnonzero(parent >= 0)
    neuron = neuron_of_nodes(forest)
    starts_stem = (parent >= 0) & (parent[parent] < 0)
    stem_neuron = neuron[starts_stem]
    stem_number = np.zeros(len(forest), int)
    stem_number[starts_stem] = pd.Series(stem_neuron).groupby(stem_neuron).cumcount() + 1
    distance = sum_to_root(parent, forest.edge_lengths() * ~starts_stem)
    node_columns = {
        "neuron": neuron[nodes],
        "neurite": sum_to_root(parent, stem_number)[nodes],
        "node": nodes,
        "type": forest.types[nodes],
        "distance": distance[nodes],
        "y": points[nodes, 0],
        "x": points[nodes, 1],
    }

    is_clear = ~dilated(mask, _CLEARANCE_VOX)
    tangents = points[nodes] - points[parent[nodes]]
    windows, weights = _background_windows(points[nodes], tangents, is_clear)
    tables = []
    for channel, plane in enumerate(planes):
        background = (_window_means(plane, windows) * weights).sum(1)
        raw = ndimage.map_coordinates(plane, points[nodes].T, order=3, mode="nearest")
        measured = {"channel": channel, "intensity": raw - background, "background": background}
        tables.append(pd.DataFrame(node_columns | measured))
    return pd.concat(tables, ignore_index=True)


def _background_windows(
    points: np.ndarray, tangents: np.ndarray, is_clear: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Find the nearest clear pixel on each side of a neurite, at each of (n, 2) points.

    Returns the pixels as (2, n, 2), by axis, point and side, and the (n, 2) weights that
    interpolate linearly between the sides. A side without a clear pixel has the weight 0.
    """
    normals = unit_normals(tangents)
    windows = np.zeros((2, len(points), 2), int)
    weights = np.zeros((len(points), 2))
    for side, sign in enumerate((1, -1)):
        pending = np.arange(len(points))
        for distance in _SEARCH_VOX:
            pixels = (points[pending] + sign * distance * normals[pending]).round().astype(int)
            pixels = pixels.clip(0, np.subtract(is_clear.shape, 1))
            is_found = is_clear[*pixels.T]
            windows[:, pending[is_found], side] = pixels[is_found].T
            weights[pending[is_found], side] = 1 / distance
            pending = pending[~is_found]
    is_enclosed = ~weights.any(1)
    if is_enclosed.any() and is_clear.any():  # take the nearest clear pixel in any direction
        nearest = nearest_pixels(is_clear, points[is_enclosed].round())[1]
        windows[:, is_enclosed] = nearest.T[..., None]
    weights[is_enclosed] = 1
    return windows, weights / weights.sum(1, keepdims=True)


def _window_means(plane: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Return the means of the 3 × 3 windows at (2, ...) pixels, with the edges repeated."""
    rows, columns = (
        [(along + step).clip(0, size - 1) for step in (-1, 0, 1)]
        for along, size in zip(centres, plane.shape, strict=True)
    )
    return np.array([plane[y, x] for y in rows for x in columns], np.float64).sum(0) / 9


def soma_intensities(somas: np.ndarray, planes: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return the (somas, channels) mean intensity in each soma, less the background.

    The background is a linear ramp fitted to the clear pixels around the soma, taken at its centre.
    A soma without such pixels gets NaN.
    """
    is_clear = ~dilated(mask | (somas > 0), _CLEARANCE_VOX)
    values = np.full((somas.max(), len(planes)), np.nan)
    for row, soma_box in enumerate(ndimage.find_objects(somas)):
        box = Tile.around(soma_box, 12, somas.shape).outer
        if is_clear[box].any():
            patch = planes[:, *box]
            inside = somas[box] == row + 1
            offsets = np.argwhere(is_clear[box]) - np.argwhere(inside).mean(0)
            design = np.column_stack([np.ones(len(offsets)), offsets])
            background = np.linalg.lstsq(design, patch[:, is_clear[box]].T)[0][0]  # the intercepts
            values[row] = patch[:, inside].mean(1) - background
    return values


def _stems(profile: pd.DataFrame) -> list[pd.DataFrame]:
    """Split one neuron's profile by neurite, and leave out the side branches.

    A stem's nodes are numbered consecutively and listed first, so it ends where the numbers jump.
    """
    return [
        neurite[neurite["node"] - neurite["node"].iloc[0] == np.arange(len(neurite))]
        for _, neurite in profile.groupby("neurite")
    ]


def axon_stem_length(profile: pd.DataFrame) -> float:
    """Return the length of the axon's stem in one neuron's profile of one channel, or NaN."""
    axons = (stem for stem in _stems(profile) if stem["type"].iloc[0] == AXON_TYPE)
    return float(next((stem["distance"].max() for stem in axons), np.nan))


def initial_segment(profile: pd.DataFrame, span: float) -> tuple[float, ...]:
    """Return the `AIS_COLUMNS` over the first ``span`` of the axon; NaN if there is none.

    ``profile`` is that of one neuron in one channel. The ratio is to the mean of the other stems.
    """
    stems = [stem[stem["distance"].cummax().le(span)] for stem in _stems(profile)]
    axons = [stem for stem in stems if stem["type"].iloc[0] == AXON_TYPE and len(stem) > 3]
    if not axons:
        return (np.nan,) * len(AIS_COLUMNS)
    distance, intensity = axons[0][["distance", "intensity"]].to_numpy().T
    others = [stem["intensity"].mean() for stem in stems if stem is not axons[0]]
    ratio = intensity.mean() / np.mean(others) if others and np.mean(others) > 0 else np.nan
    area = np.trapezoid(intensity, distance)
    return area, intensity.var(ddof=1), *_fit_gaussian(distance, intensity), ratio


def _fit_gaussian(distance: np.ndarray, intensity: np.ndarray) -> tuple[float, ...]:
    """Return the height, centre and deviation of a Gaussian fitted to a profile, or NaNs."""

    def gaussian(x: np.ndarray, height: float, centre: float, width: float) -> np.ndarray:
        return height * np.exp(-0.5 * ((x - centre) / width) ** 2)

    end = distance.max()
    scale = np.abs(intensity).max() or 1
    guess = 0.7, end / 2, end / 4
    bounds = (0, 0, end / 50), (2, end, 5 * end)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", OptimizeWarning)
        try:
            fit = curve_fit(gaussian, distance, intensity / scale, guess, bounds=bounds)
        except RuntimeError:
            return (np.nan,) * 3
    return tuple(fit[0] * (scale, 1, 1))

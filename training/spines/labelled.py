"""Fine-tuning the spine network on stacks with marked tips, or with masks of their spines.

The labels leave some targets open, such as the shafts. Those are taken from the outputs of the
starting network, the *teacher*, so that fine-tuning does not forget them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from gpurecon.errors import InputError
from gpurecon.imaging.intensity import Levels, measure_levels
from gpurecon.imaging.missing import filled
from gpurecon.io.atomic import PathLike
from gpurecon.io.points import read_points
from gpurecon.network.inference import network_outputs
from gpurecon.network.unet import FieldNetwork
from gpurecon.nuclei.labels import instance_labels
from gpurecon.spines.detection.marks import predict_spine_maps, working_grid
from gpurecon.structures.boxes import Box, Tile, box_origin
from gpurecon.structures.curves import unit

from ..data import TrainingData
from ..pairs import LABEL_ENDINGS, Pair, read_pairs
from ..patches import Patch, turned
from ..settings import TrainSettings
from ..splitting import held_out, slab_cut
from .targets import HEATMAP_REACH_SIGMAS, heatmap, heatmap_sigmas

# A share of the usual threshold for heads. So low a peak still shows where a marked spine's is.
_LENIENT_THRESHOLD = 0.12
_MATCH_UM = np.array([2.0, 1.0])  # two points of one spine are this close in z, and in the plane
_NO_MATCH_COST = 1e3  # far above that of any match
_TIP_TO_HEAD_UM = 0.4  # about a head's apparent radius
_MARKED_REACH_UM = 3.0  # this near a marked tip or its foot, every spine is taken to be marked
_SPINE_REACH_UM = 1.5  # from a head to the far end of most necks
_USUAL_BLUR = np.array([1.1, 0.24, 0.24])  # (z, y, x) sigmas, in units of the plane spacing
_CONTEXT_VOX = 16  # the margin with which a network reads a box
_CONTEXT_PLANES = 4  # that margin along z, for a patch
_COARSE_SPACING_UM = 0.4  # with planes further apart, a patch needs fewer of them
_VALIDATION_PATCHES = 8


@dataclass(frozen=True)
class MarkedStack:
    """A stack with labelled spines, resampled to the working grid of the spine network.

    Attributes
    ----------
    name, image, levels
        The stack's name, its (z, y, x) voxels, and its grey levels.
    voxel_um : (3,)
        The size of a working voxel.
    heads : (n, 3)
        The centres of the labelled spines' heads, in voxels.
    known
        A mask of the voxels where the labels are valid.
    mask
        The voxels of the spines, if the user drew them. It is None if only their tips are marked.
    """

    name: str
    image: np.ndarray
    voxel_um: np.ndarray
    levels: Levels
    heads: np.ndarray
    known: np.ndarray
    mask: np.ndarray | None

    def patch(self, rng: np.random.Generator, shape: Sequence[int], teacher: FieldNetwork) -> Patch:
        """Cut a patch of the (z, y, x) ``shape`` around a random head, or anywhere if it has none.

        Where the stack is smaller than ``shape``, it is mirrored.
        """
        last_corner = np.maximum(np.subtract(self.image.shape, shape), 0)
        corner = rng.integers(0, last_corner + 1)
        if len(self.heads):
            before_head = rng.choice(self.heads) - shape * rng.uniform(0.1, 0.9, 3)
            corner = np.clip(before_head.round().astype(np.int64), 0, last_corner)
        box = tuple(map(slice, corner, np.minimum(corner + shape, self.image.shape)))

        pixels = filled(self.image[box], self.levels)
        padding = [(0, side - size) for side, size in zip(shape, pixels.shape, strict=True)]
        image = np.pad(pixels, padding, "symmetric")
        targets = {
            name: np.pad(target, padding, "symmetric")
            for name, target in self._targets(box, teacher).items()
        }
        return turned(Patch(image, self.levels, targets), rng)

    def _targets(self, box: Box, teacher: FieldNetwork) -> dict[str, np.ndarray]:
        """Return the teacher's outputs in a box, with the user's heads and spines where known."""
        tile = Tile.around(box, (_CONTEXT_PLANES, _CONTEXT_VOX, _CONTEXT_VOX), self.image.shape)
        logits = network_outputs(teacher, self.levels, self.image[tile.outer], teacher.bias.device)
        targets = {name: m[0][tile.inner].sigmoid().cpu().numpy() for name, m in logits.items()}

        known = self.known[box]
        heads = self.heads - box_origin(box)
        sigmas = heatmap_sigmas(self.voxel_um, self.voxel_um[0] * _USUAL_BLUR)
        head = heatmap(heads, sigmas, known.shape)
        if self.mask is None:  # keep the teacher's spines, but only those at a marked head
            is_near_head = _within_um(heads, _SPINE_REACH_UM, self.voxel_um, known.shape)
            spine = np.maximum(targets["spine"] * is_near_head, head > 0.5)
        else:
            spine = self.mask[box]
        targets["head"] = np.where(known, head, targets["head"])
        targets["spine"] = np.where(known, spine, targets["spine"])
        targets["shaft"] = np.minimum(targets["shaft"], 1 - targets["spine"])
        return targets

    def split(self, share: float) -> tuple[MarkedStack, MarkedStack]:
        """Cut the longest axis into two slabs, of which the second has ``share`` of the heads."""
        axis = int(np.argmax(self.image.shape))
        positions = self.heads[:, axis]
        cut = slab_cut(positions, self.image.shape[axis], share)

        def slab(start: int, stop: int) -> MarkedStack:
            box = (*[slice(None)] * axis, slice(start, stop))
            is_inside = (positions >= start - 0.5) & (positions < stop - 0.5)
            return replace(
                self,
                image=self.image[box],
                heads=self.heads[is_inside] - start * np.eye(3)[axis],
                known=self.known[box],
                mask=None if self.mask is None else self.mask[box],
            )

        return slab(0, cut), slab(cut, self.image.shape[axis])

    def f1_terms(self, network: FieldNetwork) -> tuple[int, int]:
        """Return the numerator and denominator of the F1 with which a network finds the heads.

        They are twice the matches, and the labelled heads plus those found in known voxels.
        """
        if not self.known.any():
            return 0, 0
        (known_box,) = ndimage.find_objects(self.known.view(np.uint8))
        box = Tile.around(known_box, _CONTEXT_VOX, self.image.shape).outer
        detected = predict_spine_maps(self.image[box], self.voxel_um, self.levels, network, 1)
        heads = detected.heads + box_origin(box)
        head_voxels = heads.round().astype(int).clip(0, np.subtract(self.known.shape, 1))
        heads = heads[self.known[*head_voxels.T]]
        matched, _ = _match(self.heads * self.voxel_um, heads * self.voxel_um)
        return 2 * len(matched), len(self.heads) + len(heads)


def training_data(
    folder: PathLike,
    settings: TrainSettings,
    rng: np.random.Generator,
    teacher: FieldNetwork,
    **reading: Any,
) -> TrainingData:
    """Read each ``NAME.tif`` in a folder that has a ``NAME.spines.csv`` or ``NAME.labels.tif``."""
    pairs = read_pairs(folder, LABEL_ENDINGS["spines"], **reading)
    stacks = [_read_stack(pair, teacher) for pair in pairs]
    if not any(len(stack.heads) for stack in stacks):
        raise InputError(f"{folder}: no spine is marked in it; mark some")
    training, validation = held_out(stacks, lambda s: len(s.heads), settings.validation_share, rng)
    finest_spacing_um = min(stack.voxel_um[0] for stack in stacks)
    planes = 16 if finest_spacing_um > _COARSE_SPACING_UM else 24  # as in the recipe
    shape = (planes, settings.patch_vox, settings.patch_vox)

    def draw(rng: np.random.Generator, side: int, count: int) -> list[Patch]:
        indices = rng.integers(len(training), size=count)
        return [training[index].patch(rng, shape, teacher) for index in indices]

    def score(network: FieldNetwork, device: torch.device) -> float:
        numerator, denominator = np.sum([stack.f1_terms(network) for stack in validation], axis=0)
        return float(numerator / max(denominator, 1))

    patches = [
        validation[index % len(validation)].patch(rng, shape, teacher)
        for index in range(_VALIDATION_PATCHES)
    ]
    return TrainingData(draw, patches, [stack.name for stack in stacks], score, uses_device=True)


def _read_stack(pair: Pair, teacher: FieldNetwork) -> MarkedStack:
    """Resample a stack and its labels, and estimate the centre of each labelled spine's head.

    The estimate starts at the centroid of a drawn spine, or just short of a marked tip. If the
    teacher finds a head near it, even a faint one, that head's centre is taken.
    """
    if (image_voxel_um := pair.volume.full_voxel_size) is None:
        raise InputError(f"{pair.volume.name}: spines are measured in µm; give `voxel_size` Z Y X")
    grid = working_grid(pair.image.shape, image_voxel_um)
    image = np.asarray(grid(pair.image))
    voxel_um = grid.factors * image_voxel_um
    levels = measure_levels(image)
    whole = tuple(slice(0, side) for side in grid.shape)
    known = grid.nearest(pair.known, whole)

    has_tips = pair.path.suffix.lower() == ".csv"
    if has_tips:
        points = grid.to_working(read_points(pair.path, pair.volume, "tips").points)
        mask = None
    else:
        labels = instance_labels(pair.labels(), str(pair.path), "spines")
        centroids = ndimage.center_of_mass(labels > 0, labels, np.arange(1, labels.max() + 1))
        points = grid.to_working(np.reshape(centroids, (-1, 3)))
        points = points[np.isfinite(points).all(1)]  # a label without voxels has no centroid
        mask = grid.nearest(labels > 0, whole)

    detected = predict_spine_maps(image, voxel_um, levels, teacher, _LENIENT_THRESHOLD)
    heads = points.copy()
    if has_tips:
        feet = _nearest_shaft_voxels(points, detected.shaft, voxel_um)
        towards_foot = unit((feet - points) * voxel_um * (0, 1, 1))  # within the plane
        heads += _TIP_TO_HEAD_UM * towards_foot / voxel_um
        marked = np.vstack([points, feet])
        known = known & _within_um(marked, _MARKED_REACH_UM, voxel_um, image.shape)
    labelled_rows, detected_rows = _match(heads * voxel_um, detected.heads * voxel_um)
    heads[labelled_rows] = detected.heads[detected_rows]
    return MarkedStack(pair.name, image, voxel_um, levels, heads, known, mask)


def _nearest_shaft_voxels(tips: np.ndarray, shaft: np.ndarray, voxel_um: np.ndarray) -> np.ndarray:
    """Return the nearest voxel of a shaft mask for (n, 3) tips, or the tips if it is empty."""
    voxels = np.argwhere(shaft)
    if not len(voxels):
        return tips
    return np.asarray(voxels[KDTree(voxels * voxel_um).query(tips * voxel_um)[1]])


def _within_um(
    points: np.ndarray, reach_um: float, voxel_um: np.ndarray, shape: Sequence[int]
) -> np.ndarray:
    """Return a mask of the voxels within ``reach_um`` of (n, 3) points, which are in voxels."""
    return heatmap(points, reach_um / HEATMAP_REACH_SIGMAS / voxel_um, shape) > 0


def _match(first_um: np.ndarray, second_um: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pair the points of two sets one to one, within `_MATCH_UM`, and return the pairs' rows."""
    axial = cdist(first_um[:, :1], second_um[:, :1])
    lateral = cdist(first_um[:, 1:], second_um[:, 1:])
    relative = np.stack([axial, lateral]) / _MATCH_UM[:, None, None]  # (2, first, second)
    costs = np.where(relative.max(0) <= 1, (relative**2).sum(0), _NO_MATCH_COST)
    first_rows, second_rows = linear_sum_assignment(costs)
    is_match = costs[first_rows, second_rows] < _NO_MATCH_COST
    return first_rows[is_match], second_rows[is_match]

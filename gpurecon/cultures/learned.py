"""A culture's mask, somas and trees, by the network for planes and the learned joins."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage

from gpurecon.assembly.model import join_model_for
from gpurecon.assembly.pipeline import assemble_trees
from gpurecon.assembly.settings import AssemblySettings
from gpurecon.cultures.outlines import from_the_rims, soma_outlines
from gpurecon.cultures.settings import CultureSettings
from gpurecon.fields.findings import read_maps
from gpurecon.fields.maker import FieldMaker, Maps
from gpurecon.fields.radii import measure_radii
from gpurecon.fields.recipe import FieldRecipe
from gpurecon.fields.somas import marked_cells, separate_somas
from gpurecon.fields.thinning import thinned_ridges
from gpurecon.graphs.traversal import trunk_order
from gpurecon.imaging.intensity import measure_levels
from gpurecon.imaging.scale import Resampling
from gpurecon.structures.forest import Forest
from gpurecon.structures.somas import SUPERVOXEL_VOX
from gpurecon.structures.trees import DENDRITE_TYPE, SOMA_TYPE
from gpurecon.structures.volume import Volume

_USUAL_THRESHOLD = 0.3  # of the field, as in tracing
_SOMA_RADII_VOX = (8.0, 36.0)  # well within those that the network has seen
_LEAST_RADIUS = 0.5  # of a typical soma's
_SECOND_LOOK_VOX = 12.0  # the least typical radius; half of it is still one that the network knows
_TWICE_SEEN_LOGIT = 0.5  # the mean of two looks varies less than one, and so meets a lower bar
_EMPTY_LOGIT = -20.0  # where the network did not run
_BEYOND_MASK_VOX = 2  # a drawn mask may lie this far off a thin neurite


@dataclass(frozen=True)
class NetworkSearch:
    checkpoint: Path
    settings: CultureSettings
    device: torch.device
    progress: bool

    def __call__(
        self, volume: Volume, markers: np.ndarray, mask: np.ndarray | None, radius: float
    ) -> tuple[np.ndarray, np.ndarray, Forest]:
        """The mask, the somas' labels and the trees, of (c, y, x) bright ``markers``.

        A given ``mask`` is kept. ``radius`` is a typical soma's, or 0. The somas come first in the
        forest, then their neurites trunk by trunk, and then the unassigned cable, with type 0.
        """
        plane = Volume(_combined(markers), volume.voxel_size, source=volume.source)
        recipe, pixels = self._working_image(plane, radius)
        grid = Resampling(plane.shape, pixels.shape)
        maps, strictness = FieldMaker(recipe, self.device)(pixels, self.progress), self._strictness
        maps = self._with_second_look(maps, recipe, pixels)
        if mask is None:
            mask = np.asarray(grid.back(maps.mask))[0] > min(0.5 * strictness, 0.9)
        else:
            maps = _within(maps, np.asarray(grid(mask[None].astype(np.float32))) > 0)
        curves = thinned_ridges(maps.field, _USUAL_THRESHOLD * strictness)
        found = read_maps(measure_radii(curves, pixels, recipe.levels.bright), maps, pixels, recipe)
        frame, zoom = found.frame(recipe, pixels.shape), grid.factors[2]
        somas = frame.somas.select(frame.somas.radii * zoom >= _LEAST_RADIUS * radius)
        # A neuron that has grown nothing counts in an assay.
        model = join_model_for(self.checkpoint, self.device, True)
        frame = replace(frame, somas=replace(somas, are_given=True), model=model)
        forest = assemble_trees(found.curves, frame, self._assembly)
        labels = soma_outlines(somas, grid, np.asarray(plane.channel())[0])
        radii = forest.radii * zoom
        radii[forest.is_soma] = np.sqrt(
            np.bincount(labels.ravel(), minlength=len(somas) + 1)[1:] / np.pi
        )
        forest = replace(forest, points=grid.to_source(forest.points), radii=radii)
        return mask, labels, _in_order(from_the_rims(forest, labels))

    def _with_second_look(self, maps: Maps, recipe: FieldRecipe, pixels: np.ndarray) -> Maps:
        """Somas are judged at half the size too, where swellings and patches of glia fade."""
        assert maps.soma is not None
        radii = np.sort(separate_somas(marked_cells(maps.soma)).radii)
        areas = np.cumsum(radii**2)
        if not len(radii) or radii[np.searchsorted(areas, areas[-1] / 2)] < _SECOND_LOOK_VOX:
            return maps
        halved = np.asarray(Resampling.by((1, 2, 2), pixels.shape)(pixels))
        other = FieldMaker(recipe.calibrated(halved, self.device), self.device)(halved).soma
        assert other is not None
        other = np.asarray(Resampling(other.shape, maps.soma.shape)(other.clip(_EMPTY_LOGIT)))
        return replace(maps, soma=(maps.soma + other) / 2 + _TWICE_SEEN_LOGIT)

    @property
    def _strictness(self) -> float:
        """The factor on each bar: 2 at sensitivity 0, and 1/2 at 1."""
        return 4 ** (0.5 - self.settings.sensitivity)

    def _working_image(self, plane: Volume, radius: float) -> tuple[FieldRecipe, np.ndarray]:
        start, image = FieldRecipe("network", str(self.checkpoint)), plane.channel()
        recipe, working = start.scaled(image, plane, "bright", None, self.device, True)
        if radius:
            factor = np.clip(recipe.scale[2], *np.divide(radius, _SOMA_RADII_VOX)[::-1])
            factor = float(np.clip(factor, 0.5, 64))
            recipe, working = start.scaled(image, plane, "bright", factor, self.device, True)
        pixels = np.asarray(working)
        return recipe.calibrated(pixels, self.device), pixels

    @property
    def _assembly(self) -> AssemblySettings:
        return AssemblySettings(
            gap_vox=self.settings.max_gap_vox,
            faint_share=min(AssemblySettings().faint_share * self._strictness**2, 1),
            min_branch_vox=self.settings.min_branch_vox / 2,  # from its parent's surface on
            min_tree_vox=self.settings.min_branch_vox,
        )


def _combined(markers: np.ndarray) -> np.ndarray:
    """(1, y, x) the brightest marker, each against its own background and signal."""
    if len(markers) == 1:
        return markers
    levels = [measure_levels(marker[None]) for marker in markers]
    shares = [
        (m - own.background) / (own.bright or 1) for m, own in zip(markers, levels, strict=True)
    ]
    return np.max(shares, axis=0)[None]


def _within(maps: Maps, mask: np.ndarray) -> Maps:
    assert maps.soma is not None
    near = ndimage.maximum_filter(mask, 2 * _BEYOND_MASK_VOX + 1)
    pieces, count = ndimage.label(maps.soma > 0)
    shares = ndimage.mean(near[:, ::SUPERVOXEL_VOX, ::SUPERVOXEL_VOX], pieces, np.arange(count + 1))
    soma = np.where((shares > 0.3)[pieces], maps.soma, -np.inf)
    return replace(maps, field=maps.field * near, soma=soma)


def _in_order(forest: Forest) -> Forest:
    tree, is_soma = forest.tree_labels(), forest.types == SOMA_TYPE
    types = np.where(np.isin(tree, tree[is_soma]), DENDRITE_TYPE, 0)
    order = trunk_order(forest.parent, forest.edge_lengths())
    neurites = order[~is_soma[order]]
    rows = np.r_[np.flatnonzero(is_soma), neurites[np.argsort(types[neurites] == 0, kind="stable")]]
    return replace(forest, types=np.where(is_soma, SOMA_TYPE, types)).select(rows)

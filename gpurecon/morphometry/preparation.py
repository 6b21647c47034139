"""What `measure` does to a tracing before it measures: convert, stretch, and choose the cells."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpurecon.errors import SettingsError
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import SOMA_TYPE

_MUCH_LOOSE_CABLE = 0.1  # chosen: this share of a file is as large as effects that studies report
_MUCH_OMITTED_CABLE = 0.02  # chosen: less is within the error of a tracing


@dataclass(frozen=True)
class MeasureOptions:
    """The checked keywords of `measure`, which describes them."""

    sholl_step: float
    types: Sequence[int] | None
    voxel_size: Sequence[float] | None
    cells: bool
    z_scale: float
    centre: Sequence[float] | None
    sholl_plane: bool
    resolution: float | None

    def __post_init__(self) -> None:
        if not 0 < self.sholl_step < np.inf:
            raise SettingsError(f"the Sholl step must be above 0, not {self.sholl_step}")
        if not 0 < self.z_scale < np.inf:
            raise SettingsError(f"`z_scale` must be above 0, not {self.z_scale}")
        if self.resolution is not None and not 0 < self.resolution < np.inf:
            raise SettingsError(f"`resolution` must be above 0, not {self.resolution}")
        centre = self.centre
        if centre is not None and (np.shape(centre) != (3,) or not np.isfinite(centre).all()):
            raise SettingsError(f"`centre` must be three numbers, Z Y X, not {centre}")


@dataclass(frozen=True)
class Prepared:
    """A tracing that is ready to be measured.

    Attributes
    ----------
    forest
        The chosen trees, rooted at their somas and in their final coordinates.
    neurons : (trees,)
        The number that each of those trees has in the file, from 1.
    centre : (3,)
        The user's Sholl centre in the same coordinates, if one was given.
    loose_length
        The cable of the file's trees that are not cells, whether or not they were left out.
    warnings
        What the user should know about this tracing. Each completes a line that names the file.
    """

    forest: Forest
    neurons: np.ndarray
    centre: np.ndarray | None
    loose_length: float
    warnings: list[str]


def prepare(original: Forest, options: MeasureOptions) -> Prepared:
    """Bring a tracing into the coordinates that are measured, and keep the trees that count."""
    forest = _transformed(original, options).rooted_at_somas()
    centre = None
    if options.centre is not None:
        point = Forest(np.array([options.centre]), np.array([-1]))
        in_frame = replace(point, units=original.units, origin=original.origin)
        centre = _transformed(in_frame, options).points[0]

    tree = forest.tree_labels()
    lengths = np.bincount(tree, forest.edge_lengths())
    with_soma = np.unique(tree[forest.is_soma])
    cells = with_soma if len(with_soma) else np.argsort(-lengths, kind="stable")[:1]
    loose_length = float(np.delete(lengths, cells).sum())

    warnings = _warnings(original, options)
    if options.types is not None and _omits_long_steps(forest, options.types):
        warnings.append(
            "the step to a neurite of the chosen `types` from one of another type is not counted, "
            f"and such steps are over {_MUCH_OMITTED_CABLE:.0%} of the length"
        )
    if len(forest.select(forest.is_soma).roots) > len(with_soma):
        warnings.append(
            "a tree has several somas, and is measured as one cell about their midpoint; "
            "cut the tree between them"
        )
    neurons = np.arange(len(lengths)) + 1
    if options.cells:
        if not len(with_soma) and loose_length:
            warnings.append("no soma is marked, so only the longest tree is measured")
        forest, neurons = without_false_somas(forest).select(np.isin(tree, cells)), cells + 1
    elif len(with_soma) and loose_length > _MUCH_LOOSE_CABLE * lengths.sum():
        warnings.append(
            f"over {_MUCH_LOOSE_CABLE:.0%} of the cable is loose, joined to no soma, and is "
            "counted with the cell; `cells=True` measures only the trees with a soma"
        )
    return Prepared(forest, neurons, centre, loose_length, warnings)


def without_false_somas(forest: Forest) -> Forest:
    """Clear the soma's type from the nodes that `Forest.is_soma` does not count as a soma.

    A file may give every node that type. A small tree of it, taken alone, would pass for a soma.
    """
    is_false = (forest.types == SOMA_TYPE) & ~forest.is_soma
    return replace(forest, types=np.where(is_false, 0, forest.types))


def _transformed(forest: Forest, options: MeasureOptions) -> Forest:
    """Return the forest in µm if a voxel size is given, and with z scaled."""
    if options.voxel_size is not None and forest.units != "um":
        forest = replace(forest, units="voxel").in_units("um", options.voxel_size)
    if options.z_scale != 1:
        forest = replace(forest, points=forest.points * [options.z_scale, 1, 1])
    return forest


def _omits_long_steps(forest: Forest, types: Sequence[int]) -> bool:
    """Return whether much cable of these types is in the edges by which they leave other neurites.

    An axon may leave a dendrite. Measured alone, it starts at its own first node.
    """
    is_chosen = np.isin(forest.types, types) & ~forest.is_soma
    leaves_other_type = is_chosen & ~(is_chosen | forest.is_soma)[forest.parent]
    lengths = forest.edge_lengths()
    return bool(lengths[leaves_other_type].sum() > _MUCH_OMITTED_CABLE * lengths[is_chosen].sum())


def _warnings(forest: Forest, options: MeasureOptions) -> list[str]:
    """Return a warning for each option that does not suit the tracing, and for missing radii."""
    warnings = []
    size = options.voxel_size
    if (
        size is not None
        and forest.units == "um"
        and tuple(size) not in (forest.voxel_size, (1, 1, 1))
    ):
        warnings.append("in µm already, so `voxel_size` is not used; for shrinkage, use `z_scale`")
    is_neurite = ~forest.is_soma
    if options.types is not None and is_neurite.any():
        is_neurite &= np.isin(forest.types, options.types)
        if not is_neurite.any():
            warnings.append("no neurite has one of the chosen `types`, so the length is 0")
    has_radius = forest.radii[is_neurite] != 0
    if has_radius.any() and not has_radius.all():
        warnings.append("some nodes have a radius of 0, so surface and volume are too small")
    return warnings

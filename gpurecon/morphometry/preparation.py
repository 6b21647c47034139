"""What `measure` does to a tracing before it measures: convert, stretch, and choose the cells."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpurecon.errors import InputError, SettingsError
from gpurecon.structures.forest import Forest
from gpurecon.structures.trees import SOMA_TYPE, Units

_MUCH_LOOSE_CABLE = 0.1  # chosen: this share of a file is as large as effects that studies report
_MUCH_CABLE_WITHOUT_RADIUS = 0.02  # chosen: less is within the error of a tracing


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

    warnings = []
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
    if len(forest.select(forest.is_soma).roots) > len(with_soma):
        warnings.append(
            "a tree has several somas, and is measured as one cell about the largest; "
            "cut the tree between them"
        )
    warnings += _unsuitable_options(original.units, forest, options)
    forest, radius_warnings = _with_unknown_radii(forest, _is_measured(forest, options))
    return Prepared(forest, neurons, centre, loose_length, warnings + radius_warnings)


def check_has_types(forest: Forest) -> None:
    """Refuse a tracing whose neurites all have the undefined type, 0."""
    types = forest.types[forest.types != SOMA_TYPE]
    if len(types) and not types.any():
        raise InputError("its neurites have no types to choose from; leave out `types`")


def check_is_a_cell(tracing: Prepared, options: MeasureOptions) -> None:
    """Refuse a tree that stands in for a cell, but has no soma and none of the chosen types.

    That is what remains when the tracer misses a soma: without one, it may type dendrites as axon.
    """
    forest = tracing.forest
    if len(forest) and not forest.is_soma.any() and not _is_measured(forest, options).any():
        raise InputError(
            "no soma is marked and its longest tree has none of the chosen `types`, so it is left "
            "out of its group; if the soma was missed, trace the image again with `somas`"
        )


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


def _is_measured(forest: Forest, options: MeasureOptions) -> np.ndarray:
    """Return the (n,) mask of the neurites' nodes that have one of the chosen types."""
    is_neurite = ~forest.is_soma
    return (
        is_neurite if options.types is None else is_neurite & np.isin(forest.types, options.types)
    )


def _unsuitable_options(units: Units | None, forest: Forest, options: MeasureOptions) -> list[str]:
    """Return a warning for each option that does not suit a tracing, which came in ``units``."""
    warnings = []
    size = options.voxel_size
    if size is not None and units == "um" and tuple(size) not in (forest.voxel_size, (1, 1, 1)):
        warnings.append("in µm already, so `voxel_size` is not used; for shrinkage, use `z_scale`")
    if not forest.is_soma.all() and not _is_measured(forest, options).any():
        warnings.append("no neurite has one of the chosen `types`, so the length is 0")
    return warnings


def _with_unknown_radii(forest: Forest, is_measured: np.ndarray) -> tuple[Forest, list[str]]:
    """Make radii of 0 unknown, unless they are so few that they may be tips which taper to nothing.

    Some programs write 0 for the paths that nobody fitted. Also returns a warning, if one is due.
    """
    is_zero = (forest.radii == 0) & ~forest.is_soma
    if not (is_zero & is_measured).any():
        return forest, []
    unknown = replace(forest, radii=np.where(is_zero, np.nan, forest.radii))
    if is_zero[is_measured].all():
        return unknown, []
    lengths = forest.edge_lengths() * is_measured
    if lengths[is_zero].sum() > _MUCH_CABLE_WITHOUT_RADIUS * lengths.sum():
        return unknown, ["some neurites have a radius of 0, so surface and volume are left empty"]
    return forest, ["a few nodes have a radius of 0, so surface and volume may be too small"]

"""`Forest`: trees, with shorthands for their files and pictures."""

from __future__ import annotations

from os import PathLike
from typing import TYPE_CHECKING, Any, Self

from gpurecon.errors import InputError
from gpurecon.structures.trees import Trees, Units

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["Forest"]


class Forest(Trees):
    """Any number of trees, held as arrays with one row a node. Every tracing gives one.

    Attributes
    ----------
    points : (n, 3) float
        Positions as z, y, x. In voxels, position 0 is the centre of the first.
    parent : (n,) int
        Row of each node's parent, -1 at a root.
    radii : (n,) float
        In the units of ``points``; 1 if not given, and NaN where a file says that they are unknown.
    types : (n,) int
        SWC type codes; 0 (undefined) if not given.
    units : "um", "voxel" or None
        None for a file that does not say.
    voxel_size : (z, y, x) in µm, or None
        The voxel size of the image that was traced.
    provenance : dict
        The version, settings, device and input that made it. Kept in the SWC header.
    origin : (z, y, x) in µm, or None
        The position of the image's first voxel, if known. Points in µm include it.
    volume : `Volume` or None
        The image that was traced, for `save` to draw the trees over.
    joins
        The tracer's confidence in each join, for `gpurecon.tracing.uncertain_joins`; or None.
    neurite_probability : (n,) float, or None
        The join model's probability that each node lies on a neurite, and not on debris. It is NaN
        where the model did not judge, as at a soma.
    neuron : (n,) int, or None
        At the node of a seed or a soma that the user gave, the number of its neuron; else 0.

    Examples
    --------
    >>> Forest([[0, 0, 0], [0, 3, 4]], [-1, 0]).cable_length
    5.0
    """

    # These methods import from higher layers. Those modules use only `Trees` and never `Forest`,
    # so the imports form no cycle.

    def _repr_html_(self) -> str:
        from gpurecon.plots import overlay, report

        return report.notebook_html(repr(self), overlay.plot_tracing(self))

    def tree_table(self) -> pd.DataFrame:
        """Describe each tree, in the order of the SWC file.

        Returns
        -------
        A data frame with these columns:

        tree
            Its place in the SWC file, from 1.
        kind
            ``"neuron"`` if it has a soma or a seed. Else ``"fibre"`` if it has at least a tenth of
            the longest tree's cable, and else ``"piece"``.
        probability
            Of being a neurite; see `tree_probabilities`.
        cable_length, z, y, x, units
            Its length, and where its root is.
        neuron
            The number that the user gave it, or 0. It is left out if no tree has one.
        """
        from gpurecon.structures.tree_table import tree_table

        return tree_table(self)

    def to_dataframe(self) -> pd.DataFrame:
        """Return the nodes as a data frame, in the order of ``points``.

        Returns
        -------
        The columns of an SWC file: ``node_id`` from 1, ``type``, ``x``, ``y``, ``z``, ``radius``
        and ``parent_id``, which is -1 at a root. ``tree`` is as in `tree_table`. Its ``attrs`` hold
        the units, the voxel size and the origin.
        """
        from gpurecon.structures.node_table import node_table

        return node_table(self)

    @classmethod
    def from_dataframe(cls, table: pd.DataFrame, *, units: Units | None = None) -> Self:
        """Make a forest of a data frame with one row a node, in any order.

        Parameters
        ----------
        table
            With ``node_id`` (or ``id``), ``parent_id`` (or ``parent``), ``x``, ``y`` and ``z``, and
            optionally ``radius`` and ``type`` (or ``label``). A root's parent is -1 or empty.
        units
            ``"um"`` or ``"voxel"``. By default those that `to_dataframe` left in its ``attrs``.

        Examples
        --------
        >>> line = Forest([[0, 0, 0], [0, 3, 4]], [-1, 0], units="um")
        >>> Forest.from_dataframe(line.to_dataframe())
        Forest(1 trees, 2 nodes, cable 5.0 um)
        """
        from gpurecon.structures.node_table import trees_of_table

        return trees_of_table(cls, table, units)

    def to_navis(self) -> Any:
        """Return a ``navis.NeuronList`` with a ``TreeNeuron`` for each tree, which needs navis.

        Their ids are the trees' numbers in `tree_table`. They keep their somas and SWC types, and
        their units if those are µm.
        """
        from gpurecon.structures.node_table import navis_neurons

        return navis_neurons(self)

    @classmethod
    def from_navis(cls, neurons: Any, *, units: Units | None = None) -> Self:
        """Make a forest of a ``navis.TreeNeuron``, or of a list of them.

        Parameters
        ----------
        neurons
            Those with a unit of length, such as 8 nm, are converted to µm.
        units
            ``"um"`` or ``"voxel"``, for neurons that have no unit.
        """
        from gpurecon.structures.node_table import trees_of_navis

        return trees_of_navis(cls, neurons, units)

    def write_swc(self, path: str | PathLike[str]) -> None:
        """Write all trees to one SWC file, with ids from 1 and the rows depth first."""
        from gpurecon.io.tracings.swc_output import write_swc

        write_swc(self, path)

    def save(self, path: str | PathLike[str], image: Any = None) -> None:
        """Write what ``gpurecon trace`` writes: the SWC file, a picture and the tables.

        Parameters
        ----------
        path
            A name that ends in ``.swc``, or a folder for ``traced.swc`` and a report.
        image
            A `Volume` or array to draw the trees over, in place of the one that was traced.
        """
        from gpurecon.plots.tracing_files import save_tracing

        save_tracing(self, path, self.volume if image is None else image)


def require_forest(given: object) -> None:
    """Raise `InputError` unless a user's argument is a forest."""
    if not isinstance(given, Trees):
        raise InputError(
            f"expected a Forest, not a {type(given).__name__}; make one with read_swc, "
            "Forest.from_navis or Forest.from_dataframe"
        )

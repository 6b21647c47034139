"""`read_swc`, which reads a tracing in SWC or in another format, by its file's name."""

from __future__ import annotations

from pathlib import Path

from gpurecon.errors import InputError
from gpurecon.io.atomic import PathLike
from gpurecon.io.tracings.conventions import warn_of_joined_somas, warn_of_touching_roots
from gpurecon.io.tracings.mouselight import read_mouselight
from gpurecon.io.tracings.neurolucida import read_neurolucida
from gpurecon.io.tracings.neuronj import read_neuronj
from gpurecon.io.tracings.snt import read_snt
from gpurecon.io.tracings.swc_input import parse_swc
from gpurecon.structures.forest import Forest

__all__ = ["read_swc"]

SWC_SUFFIXES = (".swc", ".eswc", ".swc.txt")
_FOREIGN = {".asc": read_neurolucida, ".json": read_mouselight, ".ndf": read_neuronj}
TRACING_SUFFIXES = (*SWC_SUFFIXES, ".traces", *_FOREIGN)
# The formats that we do not read. A file with such a name may still hold SWC, so that is tried.
UNREAD_FORMATS = {
    ".xml": "XML, such as Neurolucida's or NeuroML",
    **dict.fromkeys([".dat", ".nrx"], "Neurolucida's binary format"),
    ".hoc": "NEURON's hoc",
    ".nml": "NeuroML, or the NML of KNOSSOS and webKnossos",
    ".nmx": "PyKNOSSOS's NMX",
    **dict.fromkeys([".am", ".amiramesh"], "Amira's format"),
    **dict.fromkeys([".ims", ".imx"], "Imaris's format"),
    ".h5": "HDF5, such as MorphIO's or navis's",
    **dict.fromkeys([".mtr", ".neu"], "a format of the TREES toolbox"),
    **dict.fromkeys([".ano", ".apo"], "Vaa3D's list of files or points"),
}


def read_swc(path: PathLike, *, time: int | None = None) -> Forest:
    """Read an SWC file of any common dialect, keeping the order of its rows.

    Rows may come in any order, and be split by blanks, tabs, commas or semicolons, with decimal
    points or commas. Further columns are ignored. Units are known only for files that gpurecon
    wrote. A broken row, a repeated id, a missing parent or a cycle raises `InputError` with its
    line. An ``# OFFSET`` is added to the points, and a negative or missing radius becomes NaN.
    Where types 5 and 6 only mark forks and ends, those nodes get their neurite's type.

    Parameters
    ----------
    path
        Also Neurolucida's ``.asc``, SNT's ``.traces``, MouseLight's ``.json`` or NeuronJ's
        ``.ndf``.
    time
        Which traced frame of an SNT time-lapse to take, from 0. By default the first, with a note.

    Returns
    -------
    A `Forest`.
    """
    forest = read_tracing(path, time)
    if not forest.provenance:  # gpurecon's own trees are separate on purpose
        warn_of_touching_roots(forest, path)
        warn_of_joined_somas(forest, path)
    return forest


def read_tracing(path: PathLike, time: int | None = None) -> Forest:
    """Read a file as `read_swc` does, but without its warnings about roots and somas."""
    suffix = Path(path).suffix.lower()
    if suffix == ".traces":
        return read_snt(Path(path), time)
    if time:
        raise InputError(f"{path}: has no time {time}; only SNT's .traces files have several")
    if suffix in _FOREIGN:
        return _FOREIGN[suffix](Path(path))
    try:
        return parse_swc(path)
    except InputError:
        if suffix not in UNREAD_FORMATS or not Path(path).is_file():
            raise
        raise InputError(
            f"{path}: by its name this is {UNREAD_FORMATS[suffix]}, which gpurecon does not read "
            "as a tracing; export it as SWC"
        ) from None

"""Meshes: OFF, PLY, OBJ and STL in, through trimesh, and PLY out. Files hold x, y, z."""

from __future__ import annotations

import io
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.errors import GpureconError, InputError, first_line
from gpurecon.graphs.traversal import component_labels
from gpurecon.io.atomic import PathLike, whole_file
from gpurecon.io.text import read_bytes, read_text
from gpurecon.structures.mesh import Mesh

__all__ = ["read_mesh", "write_mesh"]

MESH_SUFFIXES = (".off", ".ply", ".obj", ".stl")
FORMAT_VERSION = 1
_MARKS = ("foot", "tied")  # the attributes of a `Mesh` that our PLY files hold for each face


def read_mesh(path: PathLike) -> Mesh:
    """Read a mesh, and make it closed and outward facing.

    If it is open, repeated vertices are merged, the winding is mended and holes are capped.
    The foot is the one that our own PLY files mark, or else the caps.

    Parameters
    ----------
    path
        An OFF, PLY, OBJ or STL file.

    Returns
    -------
    A `Mesh`.
    """
    loaded = _load(Path(path))
    # trimesh keeps a PLY file's face properties as a record array or as a dictionary.
    properties = loaded.metadata.get("_ply_raw", {}).get("face", {}).get("data", {})
    names = getattr(getattr(properties, "dtype", None), "names", None) or properties
    foot, tied = (np.ravel(properties[name]) > 0 if name in names else None for name in _MARKS)
    mesh = Mesh(np.array(loaded.vertices)[:, ::-1], np.array(loaded.faces)[:, ::-1], foot, tied)
    if len(mesh.rim()):
        mesh = _mended(mesh)
    if len(mesh.rim()) or not abs(mesh.volume) > 1e-9 * mesh.areas.sum() ** 1.5:
        raise InputError(f"{path}: cannot be closed into a solid; mend it in a mesh editor")
    mesh = mesh.select(np.arange(len(mesh.faces)))  # drops unused vertices
    return mesh if mesh.volume > 0 else replace(mesh, faces=mesh.faces[:, ::-1])


def write_mesh(path: PathLike, mesh: Mesh) -> None:
    """Write a `Mesh` as binary PLY, with its ``foot`` and ``tied`` marks as face properties.

    Parameters
    ----------
    path
        The file.
    mesh
        In z, y, x; the file holds x, y, z.
    """
    marks = [name for name in _MARKS if getattr(mesh, name) is not None]
    fields = [("count", "u1"), ("corners", "<i4", 3), *((name, "u1") for name in marks)]
    faces = np.zeros(len(mesh.faces), np.dtype(fields))
    faces["count"], faces["corners"] = 3, mesh.faces[:, ::-1]
    header = [
        "ply\nformat binary_little_endian 1.0",
        f"comment gpurecon mesh format {FORMAT_VERSION}",
        f"element vertex {len(mesh.vertices)}",
        *(f"property double {axis}" for axis in "xyz"),
        f"element face {len(faces)}\nproperty list uchar int vertex_indices",
    ]
    for name in marks:
        faces[name] = getattr(mesh, name)
        header.append(f"property uchar {name}")
    with whole_file(path) as draft:
        points = mesh.vertices[:, ::-1].astype("<f8").tobytes()
        draft.write_bytes("\n".join([*header, "end_header\n"]).encode() + points + faces.tobytes())


def _load(path: Path) -> Any:
    """Return trimesh's mesh of a file, unprocessed, or raise `InputError`."""
    import trimesh  # slow to import, and writing does not need it

    kind = path.suffix.lower()
    if kind not in MESH_SUFFIXES:
        raise InputError(
            f"{path}: not a known mesh format; give a file of {' '.join(MESH_SUFFIXES)}"
        )
    try:
        content = _without_comments(path, kind)
        loaded = trimesh.load_mesh(io.BytesIO(content), kind[1:], process=False)
        if not len(loaded.faces) or not np.isfinite(loaded.vertices[loaded.faces]).all():
            raise ValueError("it has no faces, or coordinates that are no numbers")
    except GpureconError:
        raise
    except Exception as error:  # each format's parser fails in its own way
        raise InputError(
            f"{path}: cannot be read ({first_line(error)}); export it again"
        ) from error
    return loaded


def _mended(mesh: Mesh) -> Mesh:
    """Merge repeated vertices, drop degenerate faces, make the winding consistent and cap holes."""
    import trimesh  # slow to import, and writing does not need it

    vertices, merged = np.unique(mesh.vertices, axis=0, return_inverse=True)
    faces = merged.ravel()[mesh.faces]
    is_proper = (faces != np.roll(faces, 1, 1)).all(1)  # it has three different corners
    wound = trimesh.Trimesh(vertices, faces[is_proper], process=False)
    trimesh.repair.fix_winding(wound)
    # Each shell keeps the winding that most of its faces had, so that a cavity stays one.
    mended = np.array(wound.faces)
    shell = component_labels(len(vertices), Mesh(vertices, mended).half_edges)[mended[:, 0]]
    is_turned = np.bincount(shell, (mended != faces[is_proper]).any(1)) > np.bincount(shell) / 2
    mended[is_turned[shell]] = mended[is_turned[shell], ::-1]
    mesh = replace(mesh, vertices=vertices, faces=faces).select(
        np.flatnonzero(is_proper)
    )  # for its marks
    mesh = replace(mesh, vertices=vertices, faces=mended)
    return mesh.closed() if len(mesh.rim()) else mesh


def _without_comments(path: Path, kind: str) -> bytes:
    """Return a mesh file's content without its comments."""
    if kind in (".off", ".obj"):
        return re.sub(r"(?m)#.*|^[ \t]+", "", read_text(path)).encode()
    content = read_bytes(path)
    if kind == ".ply" and (end := re.search(rb"(?m)^end_header", content)):
        header = re.sub(rb"(?m)^(comment|obj_info)\b.*\n", b"", content[: end.start()])
        return header + content[end.start() :]
    return content

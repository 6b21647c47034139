"""Meshes: OFF, PLY, OBJ and STL in, through trimesh, and PLY out. Files hold x, y, z."""

from __future__ import annotations

import io
from pathlib import Path
from typing import Any

import numpy as np
import trimesh

from gpurecon.errors import GpureconError, InputError, first_line
from gpurecon.io.atomic import PathLike, whole_file
from gpurecon.io.text import read_text
from gpurecon.structures.mesh import Mesh

__all__ = ["read_mesh", "write_mesh"]

MESH_SUFFIXES = (".off", ".ply", ".obj", ".stl")
FORMAT_VERSION = 1


def read_mesh(path: PathLike) -> Mesh:
    """A closed, outward mesh: repeated vertices are merged, winding mended and holes capped.

    The foot is the one that our own PLY files mark, or else the caps.
    """
    loaded = _load(Path(path))
    marked = loaded.metadata.get("_ply_raw", {}).get("face", {}).get("data", {})
    has_foot = "foot" in (getattr(getattr(marked, "dtype", None), "names", None) or marked)
    foot = np.ravel(marked["foot"]) > 0 if has_foot else None
    mesh = Mesh(np.array(loaded.vertices)[:, ::-1], np.array(loaded.faces)[:, ::-1], foot)
    if len(mesh.rim()):
        mesh = _mended(mesh)
    if len(mesh.rim()) or not abs(mesh.volume) > 1e-9 * mesh.areas.sum() ** 1.5:
        raise InputError(f"{path}: cannot be closed into a solid; mend it in a mesh editor")
    mesh = mesh.select(np.arange(len(mesh.faces)))
    return mesh if mesh.volume > 0 else Mesh(mesh.vertices, mesh.faces[:, ::-1], mesh.foot)


def write_mesh(path: PathLike, mesh: Mesh) -> None:
    """Binary PLY; a foot becomes the face property ``foot``."""
    fields = [("count", "u1"), ("corners", "<i4", 3)] + [("foot", "u1")] * (mesh.foot is not None)
    faces = np.zeros(len(mesh.faces), np.dtype(fields))
    faces["count"], faces["corners"] = 3, mesh.faces[:, ::-1]
    header = [
        "ply\nformat binary_little_endian 1.0",
        f"comment gpurecon mesh format {FORMAT_VERSION}",
        f"element vertex {len(mesh.vertices)}",
        *(f"property double {axis}" for axis in "xyz"),
        f"element face {len(faces)}\nproperty list uchar int vertex_indices",
    ]
    if mesh.foot is not None:
        faces["foot"] = mesh.foot
        header.append("property uchar foot")
    with whole_file(path) as draft:
        points = mesh.vertices[:, ::-1].astype("<f8").tobytes()
        draft.write_bytes("\n".join([*header, "end_header\n"]).encode() + points + faces.tobytes())


def _load(path: Path) -> Any:
    kind = path.suffix.lower()
    if kind not in MESH_SUFFIXES or not path.is_file():
        raise InputError(f"{path}: no such mesh; give a file of {' '.join(MESH_SUFFIXES)}")
    try:
        content = read_text(path).encode() if kind in (".off", ".obj") else path.read_bytes()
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
    vertices, merged = np.unique(mesh.vertices, axis=0, return_inverse=True)
    faces = merged.ravel()[mesh.faces]
    whole = (faces != np.roll(faces, 1, 1)).all(1)
    wound = trimesh.Trimesh(vertices, faces[whole], process=False)
    trimesh.repair.fix_winding(wound)
    mesh = Mesh(vertices, np.array(wound.faces), None if mesh.foot is None else mesh.foot[whole])
    return mesh.closed() if len(mesh.rim()) else mesh

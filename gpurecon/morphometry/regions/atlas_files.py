"""Opening an atlas: BrainGlobe's by name or folder, or an annotation volume and its table."""

from __future__ import annotations

import logging
import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from types import ModuleType

import numpy as np

from gpurecon.errors import InputError, SettingsError, first_line
from gpurecon.io.atomic import PathLike, os_errors_explained
from gpurecon.io.folders import some_names
from gpurecon.io.formats.stored import vendor_reader
from gpurecon.io.images import read_volume
from gpurecon.morphometry.regions.atlas import LEFT, RIGHT, UNKNOWN, Atlas, halves
from gpurecon.morphometry.regions.ontology import OUTSIDE, Ontology, Region, read_structures
from gpurecon.morphometry.regions.orientation import (
    ALLEN,
    BRAINGLOBE,
    LEFT_RIGHT,
    axis_along,
    checked_orientation,
)

__all__ = ["read_atlas"]

logger = logging.getLogger(__name__)

# Such as allen_mouse_25um or allen_mouse_25um_v1.2. A dot before a letter marks a file's suffix.
_ATLAS_NAME = re.compile(r"[\w-]+(\.\d[\w-]*)*")
# An axis is not the left-right one if mirroring another leaves this many times as many voxels
# in their region. In the Allen mouse atlas at 100 µm the ratio is 5.5.
_CLEARLY_MORE_SYMMETRIC = 2


def read_atlas(
    atlas: PathLike,
    *,
    structures: PathLike | None = None,
    atlas_voxel_size: Sequence[float] | None = None,
    atlas_orientation: str | None = None,
) -> Atlas:
    """Open a brain atlas. Nothing is downloaded.

    Parameters
    ----------
    atlas
        The name of an installed BrainGlobe atlas, or its folder; x, y and z are then its first,
        second and third axis. Or a volume of region ids in any format that `read_volume` opens.
    structures
        For a volume: a CSV file with ``id`` and ``acronym``, and optionally ``name`` and
        ``parent_structure_id``.
    atlas_voxel_size
        For a volume: (z, y, x) in µm, in place of the file's.
    atlas_orientation
        For a volume: the sides at which its x, y and z start. By default ``"asl"`` (anterior,
        superior, left), as in the Allen Institute's files.

    Returns
    -------
    An `Atlas`.
    """
    with os_errors_explained(atlas):
        is_name = not Path(atlas).exists() and _ATLAS_NAME.fullmatch(str(atlas))
        if not is_name:
            Path(atlas).stat()
        is_brainglobe = is_name or Path(atlas, "metadata.json").is_file()
    if not is_brainglobe:
        if structures is None:
            raise InputError(
                f"{atlas}: is no BrainGlobe atlas, which has a metadata.json; "
                "for an annotation volume, give its table of regions as `structures`"
            )
        return _open_volume(atlas, structures, atlas_voxel_size, atlas_orientation)
    folder = _installed_folder(str(atlas)) if is_name else Path(atlas)
    if not (structures is None and atlas_voxel_size is None and atlas_orientation is None):
        raise SettingsError(
            f"{atlas}: a BrainGlobe atlas describes itself; "
            "leave out `structures`, `atlas_voxel_size` and `atlas_orientation`"
        )
    return _open_brainglobe(folder)


def _brainglobe(atlas: object) -> ModuleType:
    """Import brainglobe-atlasapi, or say how to install it."""
    try:
        import brainglobe_atlasapi
    except ImportError as error:
        raise InputError(
            f"{atlas}: reading it needs brainglobe-atlasapi; run: pip install 'gpurecon[atlas]'"
        ) from error
    return brainglobe_atlasapi


def _installed_folder(name: str) -> Path:
    """Return the folder of the newest installed version of a BrainGlobe atlas."""
    home = _brainglobe(name).config.get_brainglobe_dir()
    candidates = [home / name, *home.glob(f"{name}_v[0-9]*")]
    folders = [folder for folder in candidates if folder.is_dir()]
    if not folders:
        raise InputError(
            f"{name}: is no file or folder, and no atlas of that name is in {home}; "
            f"check the path, or run brainglobe install -a {name}"
        )
    return max(folders, key=lambda folder: [*map(int, re.findall(r"\d+", folder.name))])


def _open_brainglobe(folder: Path) -> Atlas:
    """Open a folder with ``core.Atlas``, which, unlike ``BrainGlobeAtlas``, never downloads."""
    brainglobe = _brainglobe(folder)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "This atlas seems to be outdated")
            stored = brainglobe.core.Atlas(folder)
        annotation = stored.annotation.T  # its first axis becomes x
        if stored.metadata["symmetric"]:
            hemispheres = halves(annotation.shape, BRAINGLOBE)
        else:
            sides = stored.hemispheres.T
            hemispheres = np.where((sides == LEFT) | (sides == RIGHT), sides, UNKNOWN).astype("u1")
        if not annotation.shape == hemispheres.shape == stored.shape[::-1]:
            raise ValueError("its volumes do not have the shape that metadata.json states")
        regions = {
            int(entry["id"]): Region(
                str(entry["acronym"]),
                str(entry["name"]),
                [OUTSIDE, *entry["structure_id_path"]][-2],
            )
            for entry in stored.structures_list
        }
        voxel_size = _checked_size(stored.resolution[::-1])
    except Exception as error:  # the library raises whatever its parsers do
        raise InputError(
            f"{folder}: is a damaged BrainGlobe atlas ({first_line(error)}); install it again"
        ) from error
    name = stored.metadata.get("name")
    source = (str(folder),)
    return Atlas(annotation, voxel_size, BRAINGLOBE, hemispheres, Ontology(regions), name, source)


def _open_volume(
    path: PathLike,
    structures: PathLike,
    voxel_size: Sequence[float] | None,
    orientation: str | None,
) -> Atlas:
    """Open an annotation volume, and check that it suits its table and its orientation."""
    letters = checked_orientation(orientation or ALLEN, "`atlas_orientation`")
    ontology = read_structures(structures)
    given_size = None if voxel_size is None else _checked_size(voxel_size)
    volume = read_volume(path, voxel_size=given_size)
    if volume.data.shape[0] != 1 or min(volume.data.shape[1:]) == 1:
        raise InputError(
            f"{path}: has the shape {volume.data.shape} as c, z, y, x; "
            "an annotation is one channel of region ids in three dimensions"
        )
    stated_size = [side for side in volume.voxel_size or _nrrd_steps(path) if side]
    if len(stated_size) < 3:
        raise InputError(f"{path}: does not state its voxel size; give `atlas_voxel_size` Z Y X")
    annotation = np.asarray(volume.data[0])
    hemispheres = halves(annotation.shape, letters)
    source = str(path), str(structures)
    atlas = Atlas(annotation, tuple(stated_size), letters, hemispheres, ontology, None, source)
    _check_ids(atlas)

    symmetry = _mirror_symmetry(atlas)
    stated_axis = axis_along(letters[::-1], LEFT_RIGHT)
    if symmetry.max() > _CLEARLY_MORE_SYMMETRIC * symmetry[stated_axis]:
        logger.warning(
            "%s: is most symmetric along %s, but the orientation %s has left and right along %s%s",
            path,
            "zyx"[symmetry.argmax()],
            letters,
            "zyx"[stated_axis],
            "; check `atlas_orientation`"
            if orientation
            else ", so hemispheres are unknown; give `atlas_orientation`",
        )
        if not orientation:
            return replace(atlas, hemispheres=np.broadcast_to(np.uint8(UNKNOWN), annotation.shape))
    return atlas


def _checked_size(size: Sequence[float]) -> tuple[float, ...]:
    if len(size) != 3 or not all(0 < side < np.inf for side in size):
        raise SettingsError(f"`atlas_voxel_size` must be Z Y X, each above 0, not {list(size)}")
    return tuple(map(float, size))


def _nrrd_steps(path: PathLike) -> list[float]:
    """Return the (z, y, x) steps of an NRRD file that names no unit, as the Allen Institute's.

    They are taken as µm. Steps of 1 or less are a default or millimetres, and give an empty list.
    """
    if Path(path).suffix.lower() not in (".nrrd", ".nhdr"):
        return []
    header = vendor_reader("nrrd", Path(path)).read_header(str(path))
    if "space units" in header or "space directions" not in header:
        return []
    steps = np.linalg.norm(header["space directions"], axis=1)[::-1]
    return steps.tolist() if (steps > 1).all() else []


def _check_ids(atlas: Atlas) -> None:
    """Refuse a volume that does not hold the table's ids, and warn if only some are missing."""
    path, structures = atlas.source
    values = np.unique(atlas.preview()[0])
    if not (np.isfinite(values) & (values >= 0) & (values == np.floor(values))).all():
        raise InputError(f"{path}: holds values that are no region ids; give the annotation volume")
    ids = set(map(int, values.tolist())) - {OUTSIDE}
    unlisted = sorted(ids - set(atlas.ontology.regions))
    if not ids or 2 * len(unlisted) > len(ids):
        raise InputError(
            f"{path}: only {len(ids) - len(unlisted)} of its {len(ids)} region ids are in "
            f"{structures}; check that the two files belong together"
        )
    if unlisted:
        names = some_names([str(region_id) for region_id in unlisted])
        logger.warning("%s: lacks these ids of %s, which get no name: %s", structures, path, names)


def _mirror_symmetry(atlas: Atlas) -> np.ndarray:
    """Return for z, y and x how many sampled voxels keep their region if that axis is mirrored."""
    preview, step = atlas.preview()
    mirrored = (np.flip(atlas.annotation, axis)[::step, ::step, ::step] for axis in range(3))
    return np.array([((preview == other) & (preview != OUTSIDE)).sum() for other in mirrored])

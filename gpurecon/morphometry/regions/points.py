"""The region and hemisphere of single points, such as nuclei or somas."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gpurecon.errors import InputError, SettingsError
from gpurecon.io.atomic import PathLike
from gpurecon.morphometry.regions.atlas import HEMISPHERE_NAMES, Atlas
from gpurecon.morphometry.regions.atlas_files import read_atlas
from gpurecon.morphometry.regions.registration import read_registration

__all__ = ["locate_points"]


def locate_points(
    points: ArrayLike,
    atlas: Atlas | PathLike,
    *,
    registration: PathLike | None = None,
    depth: int | None = None,
) -> pd.DataFrame:
    """Look up points in an atlas.

    Parameters
    ----------
    points : (n, 3)
        z, y, x in µm: in atlas space, or with ``registration`` from the sample's first voxel.
    atlas
        From `read_atlas`, or the name or folder of a BrainGlobe atlas.
    registration
        brainreg's output folder for the sample.
    depth
        Name the regions at this depth of the ontology, in place of the smallest. The top is 0.

    Returns
    -------
    One row a point: ``atlas_z``, ``atlas_y`` and ``atlas_x`` in µm, ``region_id``, ``acronym``,
    ``name`` and ``hemisphere``. A point in no region has the id 0. So has one beyond the registered
    image, and its position is NaN.
    """
    positions = np.asarray(points, np.float64)
    positions = positions if positions.size else positions.reshape(0, 3)
    if positions.ndim != 2 or positions.shape[1] != 3 or not np.isfinite(positions).all():
        raise InputError(f"points must be rows of finite z, y, x; the shape is {positions.shape}")
    atlas = atlas if isinstance(atlas, Atlas) else read_atlas(atlas)
    if registration is not None:
        positions, is_registered = read_registration(registration, atlas).to_atlas(positions)
        positions[~is_registered] = np.nan
    ids, hemispheres = atlas.look_up(positions)
    if depth is not None:
        ids = atlas.ontology.at_depth(ids, checked_depth(depth))
    return pd.DataFrame(
        {
            **dict(zip(("atlas_z", "atlas_y", "atlas_x"), positions.T, strict=True)),
            **atlas.ontology.columns(ids),
            "hemisphere": HEMISPHERE_NAMES[hemispheres],
        }
    )


def checked_depth(depth: int) -> int:
    """Return a depth in the ontology, or refuse it."""
    if not isinstance(depth, int | np.integer) or depth < 0:
        raise SettingsError(f"`depth` must be a whole number from 0 up, not {depth!r}")
    return int(depth)

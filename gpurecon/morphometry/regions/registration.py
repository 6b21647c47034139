"""Carrying positions in a sample into atlas space, through the output folder of brainreg.

brainreg shrinks the sample to the atlas's resolution, and turns it to the atlas's orientation.
On that grid, ``deformation_field_0.tiff`` to ``_2.tiff`` hold each voxel's position in mm along the
atlas's three axes. ``brainreg.json`` has the sample's orientation and the atlas's name.
"""

from __future__ import annotations

import json
import logging
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tifffile
from scipy.ndimage import map_coordinates

from gpurecon.errors import InputError, first_line
from gpurecon.io.atomic import PathLike, os_errors_explained
from gpurecon.io.text import read_text
from gpurecon.morphometry.regions.atlas import Atlas
from gpurecon.morphometry.regions.orientation import (
    BRAINGLOBE,
    checked_orientation,
    matching_axes,
    reorient,
)

logger = logging.getLogger(__name__)

_UM_A_MM = 1000
_NAME = re.compile(r"(.+)_(\d+(?:\.\d+)?)um")  # an atlas's family, and its resolution
# The sample ends half a voxel beyond the last centre, and rounding the grid's size costs a half.
_MARGIN_VOX = 1.0
_FIT_SAMPLES = 8  # along each axis, for the affine map that continues the field beyond its grid


@dataclass(frozen=True, eq=False)
class Registration:
    """The map from a sample to an atlas.

    Attributes
    ----------
    fields
        Three arrays on brainreg's grid, of the positions in mm along the atlas's axes.
    grid_voxel_size : (3,) in µm
        Along the axes of that grid.
    orientation, voxel_size
        The sample's, both in the order z, y, x.
    """

    folder: Path
    atlas: Atlas
    fields: tuple[np.ndarray, ...]
    grid_voxel_size: np.ndarray
    orientation: str
    voxel_size: tuple[float, ...]

    def to_atlas(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Carry (n, 3) points into atlas space. Both are z, y, x in µm from the first voxel.

        Also returns which (n,) points lie in the registered image. The positions of the others are
        only extrapolated.
        """
        last = np.subtract(self.fields[0].shape, 1)
        on_grid = self._grid_positions(points)
        clamped = on_grid.clip(0, last)
        beyond = on_grid - clamped
        positions_um = self._interpolate(clamped) + beyond @ self._mean_gradient()
        in_atlas = self.atlas.from_orientation(positions_um[:, ::-1], BRAINGLOBE)
        return in_atlas, (abs(beyond) <= _MARGIN_VOX).all(1)

    def _grid_positions(self, points: np.ndarray) -> np.ndarray:
        """Return the sample's points in voxels of brainreg's grid."""
        grid_axes, _ = matching_axes(BRAINGLOBE, self.orientation)
        # The two grids share the outer corner of their first voxels, and not those voxels' centres.
        from_corner = points + np.divide(self.voxel_size, 2)
        shrunk = from_corner / self.grid_voxel_size[grid_axes] - 0.5
        return reorient(shrunk, self.orientation, BRAINGLOBE, np.subtract(self.fields[0].shape, 1))

    def _interpolate(self, on_grid: np.ndarray) -> np.ndarray:
        """Return the three fields in µm at (n, 3) positions within the grid."""
        columns = [
            map_coordinates(field, on_grid.T, np.float64, order=1, mode="nearest")
            for field in self.fields
        ]
        if not np.isfinite(columns).all():
            raise InputError(f"{self.folder}: a deformation field has NaNs; run brainreg again")
        return np.column_stack(columns) * _UM_A_MM

    def _mean_gradient(self) -> np.ndarray:
        """Return the (3, 3) µm in the atlas per voxel of the grid, of the best affine map."""
        ticks = [np.linspace(0, side - 1, _FIT_SAMPLES) for side in self.fields[0].shape]
        samples = np.stack(np.meshgrid(*ticks), -1).reshape(-1, 3)
        return np.linalg.lstsq(samples - samples.mean(0), self._interpolate(samples))[0]


def read_registration(folder: PathLike, atlas: Atlas) -> Registration:
    """Open brainreg's output folder. ``atlas`` may have another resolution than brainreg's had."""
    path = Path(folder, "brainreg.json")
    with os_errors_explained(folder):
        if not path.is_file():
            raise InputError(f"{folder}: has no brainreg.json; give brainreg's output folder")
    text = read_text(path)
    try:
        settings = json.loads(text)
        orientation = checked_orientation(settings["orientation"], "orientation")
        voxel_size = tuple(float(side) for side in settings["voxel_sizes"])
        if len(voxel_size) != 3 or not all(0 < side < np.inf for side in voxel_size):
            raise ValueError("voxel_sizes must be three numbers above 0")
    except (ValueError, KeyError, TypeError) as error:
        cause = f"no {error}" if isinstance(error, KeyError) else first_line(error)
        raise InputError(f"{path}: is not as brainreg writes it ({cause}); mend it") from error

    fields = tuple(_read_field(Path(folder, f"deformation_field_{axis}.tiff")) for axis in range(3))
    if len({field.shape for field in fields}) > 1:
        raise InputError(f"{folder}: its deformation fields differ in shape; run brainreg again")
    grid_voxel_size = _grid_voxel_size(str(settings.get("atlas")), atlas, path)
    return Registration(Path(folder), atlas, fields, grid_voxel_size, orientation, voxel_size)


def _read_field(path: Path) -> np.ndarray:
    """Open one deformation field, without loading it if it is stored uncompressed."""
    with os_errors_explained(path):
        path.stat()
    try:
        try:
            field: np.ndarray = tifffile.memmap(path, mode="r")
        except ValueError:
            field = tifffile.imread(path)
    except Exception as error:  # each codec has errors of its own
        raise InputError(f"{path}: is damaged ({first_line(error)}); copy it again") from error
    if field.ndim != 3 or field.dtype.kind != "f" or field.dtype.itemsize < 4:
        raise InputError(f"{path}: is no 3D stack of 32-bit floats; run brainreg again")
    return field


def _grid_voxel_size(registered_to: str, atlas: Atlas, path: Path) -> np.ndarray:
    """Return the resolution of the atlas that brainreg used, which is that of its grid."""
    axes, _ = matching_axes(atlas.orientation[::-1], BRAINGLOBE)
    atlas_size = np.array(atlas.voxel_size)[axes]
    name = _NAME.fullmatch(registered_to)
    if name is None:
        return atlas_size
    if atlas.name and atlas.name not in (name[1], registered_to):
        logger.warning(
            "%s: the sample was registered to %s; the regions of %s hold only if the two atlases "
            "share their space",
            path,
            registered_to,
            atlas.name,
        )
    # A name gives only one side of the voxel, and rounds it.
    is_same_resolution = np.isclose(atlas_size, float(name[2]), rtol=0.05).any()
    return atlas_size if is_same_resolution else np.full(3, float(name[2]))

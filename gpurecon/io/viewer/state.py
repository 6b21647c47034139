"""The viewer's state, in which an image and skeletons share our frame in µm.

Neuroglancer puts a voxel's corner at a whole number in most formats, and may not know the voxel
size that a tracing was made with. So the image's layer always gets a transform of its own.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpurecon.io.formats.opened import OpenedImage
from gpurecon.io.formats.stored import Address
from gpurecon.structures.trees import Trees
from gpurecon.structures.volume import Volume

_METRES_PER_UM = 1e-6
_MOST_SHOWN = 1000  # neurons at first; the others are listed
_SAMPLE_REACH_VOX = 32  # the contrast is taken from a box that reaches so far around a neuron
_CONTRAST_PERCENTILES = (5, 99.9)


@dataclass(frozen=True)
class Backdrop:
    """The ``channel`` of a whole ``volume`` that is to lie behind the neurons."""

    volume: Volume
    channel: int

    @property
    def voxel_size(self) -> np.ndarray:
        """(z, y, x) in µm. A side that is not known counts as the one in x, or else as 1."""
        sides = self.volume.voxel_size or (None, None, None)
        return np.array([side or sides[2] or 1.0 for side in sides])

    @property
    def address(self) -> Address | None:
        """Where Neuroglancer can read it, or None if it is in no format that it knows."""
        file = self.volume.file
        return file.address(self.channel) if isinstance(file, OpenedImage) else None

    def placed(self, tree: Trees) -> Trees:
        """Return a tree that is in the voxels of this image, or of a part of it, in µm."""
        record = tree.provenance
        part = self.volume.level(record.get("level") or 0)
        part = part.region(record["region"]) if record.get("region") else part
        points, radii = tree.points, tree.radii * self.voxel_size[2]
        if part.part is not None:
            sampling = part.part.sampling
            points, radii = points * sampling.factors + sampling.first, radii * sampling.factors[2]
        points = points * self.voxel_size + self.volume.offset("um")
        return replace(tree, points=points, radii=radii, units="um")

    def layer(self, url: Any, address: Address, near: Trees | None) -> dict[str, Any]:
        """Return the image's layer. Its contrast suits the surroundings of the tree ``near``."""
        sides = dict(zip("ZYX", self.voxel_size.tolist(), strict=True))
        origin = dict(zip("ZYX", self.volume.offset("um").tolist(), strict=True))
        inputs, outputs, position = {}, {}, []
        matrix = np.eye(len(address.axes), len(address.axes) + 1)
        for row, (name, axis) in enumerate(zip(address.names, address.axes, strict=True)):
            if axis in sides:
                inputs[name] = outputs[axis.lower()] = [sides[axis] * _METRES_PER_UM, "m"]
                matrix[row, -1] = origin[axis] / sides[axis] - address.first_centre[row]
            else:  # a prime marks an axis that only this layer has
                inputs[name] = outputs[f"{axis.lower() if axis in 'CT' else f'd{row}'}'"] = [1, ""]
                position.append(address.first_centre[row] + address.index[row])
        transform = {
            "matrix": matrix.tolist(),
            "inputDimensions": inputs,
            "outputDimensions": outputs,
        }
        layer: dict[str, Any] = {
            "type": "image",
            "name": "image",
            "source": {"url": url, "transform": transform},
        }
        if position:
            local = {name: scale for name, scale in outputs.items() if name.endswith("'")}
            layer |= {"localDimensions": local, "localPosition": position}
        if near is not None and (limits := self._contrast(near.points[len(near) // 2])):
            layer["shaderControls"] = {"normalized": {"range": limits}}
        return layer

    def _contrast(self, point_um: np.ndarray) -> list[float] | None:
        centre = ((point_um - self.volume.offset("um")) / self.voxel_size).astype(int)
        reach = _SAMPLE_REACH_VOX
        box = (slice(max(at - reach, 0), max(at + reach, 0)) for at in centre.tolist())
        values = np.asarray(self.volume.data[self.channel, *box], float)
        values = values[np.isfinite(values)]
        low, high = np.percentile(values, _CONTRAST_PERCENTILES) if values.size else (0, 0)
        is_whole = self.volume.data.dtype.kind != "f"
        return np.round([low, high], 0 if is_whole else 9).tolist() if high > low else None


def viewer_state(
    trees: Sequence[Trees],
    url: str,
    voxel_size: Sequence[float],
    image_layer: dict[str, Any] | None,
) -> dict[str, Any]:
    """Return the state for the skeletons at ``url``, centred on the first tree's root.

    The viewer then shows positions in units of the (z, y, x) ``voxel_size``.
    """
    sides = np.array(voxel_size[::-1], float)
    neurons = {
        "type": "segmentation",
        "name": "neurons",
        "source": f"precomputed://{url.rstrip('/')}",
        "segments": [str(number + 1) for number in range(min(len(trees), _MOST_SHOWN))],
        "skeletonRendering": {"mode2d": "lines", "lineWidth2d": 2, "mode3d": "lines"},
    }
    state: dict[str, Any] = {
        "dimensions": {
            a: [s * _METRES_PER_UM, "m"] for a, s in zip("xyz", sides.tolist(), strict=True)
        },
        "layers": [neurons] if image_layer is None else [image_layer, neurons],
        "layout": "3d" if image_layer is None else "4panel",
        "showSlices": False,
    }
    if trees:
        root = trees[0].points[trees[0].roots[0]]
        reach = max(np.abs(tree.points - root).max() for tree in trees)
        state["position"] = (root[::-1] / sides).tolist()
        state["projectionScale"] = max(2.5 * reach / sides.min(), 1.0)  # the height of the 3D view
        state["crossSectionScale"] = 0.5  # voxels to a pixel
    return state

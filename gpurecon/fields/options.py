"""The user's choices about how an input becomes a distance field."""

from __future__ import annotations

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass

from gpurecon.errors import SettingsError
from gpurecon.imaging.polarity import check_polarity
from gpurecon.imaging.scale import checked_scale
from gpurecon.io.atomic import PathLike
from gpurecon.network.checkpoint import checkpoint_for
from gpurecon.network.custom import CustomNetwork, Function, first_weights
from gpurecon.structures.volume import Volume

logger = logging.getLogger(__name__)

IMAGE_METHODS = ("network", "ridge")  # the others are "mask" and "field"
_COARSEST_ANISOTROPY = 8  # beyond it, the user is warned


@dataclass(frozen=True)
class FieldOptions:
    """What was chosen, as opposed to measured. Make them with `checked`.

    Attributes
    ----------
    method
        "network" or "ridge" for an image, and "mask" or "field" for an input that is one.
    checkpoint
        The network's file, or None for another method or the user's own ``network``.
    is_default_network
        Whether the user named no checkpoint, so that ``checkpoint`` is the shipped one.
    channel, polarity, scale
        As `gpurecon.trace` describes them.
    network
        The user's own network, if one makes the field.
    """

    method: str
    checkpoint: str | None
    is_default_network: bool
    channel: int | None
    polarity: str
    scale: float | Sequence[float] | None
    network: CustomNetwork | None = None

    @classmethod
    def checked(
        cls,
        volume: Volume,
        *,
        input: str = "image",
        field: str | None = None,
        checkpoint: PathLike | None = None,
        network: CustomNetwork | Function | None = None,
        channel: int | None = None,
        polarity: str = "auto",
        scale: float | Sequence[float] | None = None,
    ) -> FieldOptions:
        """Check `gpurecon.trace`'s keywords against the volume, without reading a voxel."""
        checked_scale(scale)
        check_polarity(polarity)
        custom = _checked_network(network, input, field, checkpoint)
        if input != "image" and polarity == "dark":
            raise SettingsError(f'`polarity="dark"` does not apply to `input="{input}"`')
        if input not in ("image", "field", "mask") or field not in (None, *IMAGE_METHODS):
            raise SettingsError(
                "`input` must be image, field or mask, and `field` network or ridge"
            )
        if input != "image" and (field or checkpoint):
            raise SettingsError(f'`field` and `checkpoint` do not apply to `input="{input}"`')
        if field == "ridge" and checkpoint:
            raise SettingsError('`checkpoint` does not apply to `field="ridge"`')
        volume.require_plane_or_stack()

        method = (field or "network") if input == "image" else input
        path = None
        if method == "network" and custom is None:
            path = str(checkpoint_for("planes" if volume.is_plane else "neurites", checkpoint))
        if volume.full_voxel_size and volume.flatness * _COARSEST_ANISOTROPY < 1:
            depth = volume.full_voxel_size[0]
            logger.warning("%s: planes are %g µm apart; neurites may break up", volume.name, depth)
        volume.channel(channel)  # refuses a channel that the volume lacks
        is_default_network = path is not None and not checkpoint
        return cls(method, path, is_default_network, channel, polarity, scale, custom)

    def device_hint(self, volume: Volume) -> object:
        """Return the tensor whose device ``"auto"`` means: a module's on a GPU, else the image."""
        weights = first_weights(self.network and self.network.function)
        return volume.data if weights is None or weights.device.type == "cpu" else weights

    @property
    def takes_image(self) -> bool:
        """Whether the input is a microscope's image, and not a mask or a field."""
        return self.method in IMAGE_METHODS


def _checked_network(
    network: CustomNetwork | Function | None, input: str, field: object, checkpoint: object
) -> CustomNetwork | None:
    """Return the user's own network, if there is one, and refuse options that contradict it."""
    if callable(field) or not isinstance(checkpoint, str | os.PathLike | None):
        raise SettingsError(
            "`checkpoint` takes a file and `field` a name; give a module or a function as `network`"
        )
    if network is None:
        return None
    if input != "image" or field == "ridge" or checkpoint:
        raise SettingsError(
            "`network` makes the field of an image; leave out `input`, `field` and `checkpoint`"
        )
    return CustomNetwork.of(network)

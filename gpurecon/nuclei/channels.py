"""The channels of a stack by their roles: the nuclear stain, and the markers of cell types."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpurecon.errors import SettingsError
from gpurecon.imaging.preparation import Preparation
from gpurecon.runtime.devices import host_array
from gpurecon.structures.volume import Volume


@dataclass(frozen=True)
class Channels:
    """The (z, y, x) channels that are used, with the nuclear one first.

    Attributes
    ----------
    roles
        The channel's number for each role, or None where the user gave none.
    named_markers
        The channel's number for each further marker, by the name that the user gave it.
    raw
        Each used channel as it was given, by its role or name.
    prepared
        The same channels in the same order, bright on dark and with their padding marked.
    preparation
        What was done to the nuclear channel.
    """

    volume: Volume
    roles: Mapping[str, int | None]
    named_markers: Mapping[str, int]
    raw: dict[str, Any]
    prepared: list[Any]
    preparation: Preparation

    @classmethod
    def prepare(
        cls,
        volume: Volume,
        roles: Mapping[str, int | None],
        named_markers: Mapping[str, int],
        polarity: str,
    ) -> Channels:
        """Pick the channels out of a volume, and prepare them with the nuclear one's polarity."""
        raw = {
            role: host_array(volume.channel(number, role))
            for role, number in roles.items()
            if number is not None or role == "nuclear"
        }
        for name, number in named_markers.items():
            if not isinstance(name, str) or name.split() != [name] or name in roles:
                raise SettingsError(
                    f"a marker's name must be one word other than {', '.join(roles)}, not {name!r}"
                )
            raw[name] = host_array(volume.channel(number, "markers"))
        numbers = {**roles, **named_markers}
        if len({volume.channel_index(numbers[name]) for name in raw}) < len(raw):
            raise SettingsError(f"the channels for {', '.join(raw)} must all differ")
        nuclear, *markers = raw.values()
        preparation = Preparation.of(nuclear, polarity, volume.name).keeping_bright_tissue()
        prepared = [preparation(nuclear)]
        prepared += [preparation.for_channel(marker, volume.name)(marker) for marker in markers]
        return cls(volume, roles, named_markers, raw, prepared, preparation)

    @property
    def voxel_um(self) -> np.ndarray:
        """A voxel's (z, y, x) sides in µm, or ones if they are unknown."""
        return np.array(self.volume.full_voxel_size or (1.0,) * 3)

"""A training folder: images, each with the files that label it."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.errors import InputError
from gpurecon.imaging.preparation import Preparation
from gpurecon.io.atomic import PathLike
from gpurecon.io.folders import files_in
from gpurecon.io.images import IMAGE_SUFFIXES, read_volume
from gpurecon.nuclei.labels import open_labels
from gpurecon.structures.volume import Volume

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Pair:
    """A prepared (z, y, x) ``image``, the file of its labels, and where those are ``known``."""

    name: str
    volume: Volume
    image: np.ndarray
    path: Path
    known: np.ndarray

    def labels(self) -> np.ndarray:
        """Of a label image, numbered from 1 without gaps."""
        labels = np.asarray(open_labels(self.path, self.image.shape, "labels"))
        if labels.min() < 0 or (labels.dtype.kind == "f" and (labels % 1 != 0).any()):
            raise InputError(
                f"{self.path}: labels must be whole numbers from 0; give a label image"
            )
        return np.searchsorted(np.union1d(0, labels), labels).astype(np.int32) * self.known


def read_pairs(
    folder: PathLike, endings: Sequence[str], channel: int | None, **reading: Any
) -> Iterator[Pair]:
    """Each image ``NAME`` that has a file with one of the ``endings``, such as ``.labels.tif``."""
    remedy = f"give one with pairs of NAME.tif and {' or '.join(f'NAME{end}' for end in endings)}"
    if not Path(folder).is_dir():
        raise InputError(f"{folder}: no such folder; {remedy}")
    kinds = [Path(f"a{ending}").stem[1:] for ending in endings]
    found = files_in(folder, (*IMAGE_SUFFIXES, *(Path(f"a{ending}").suffix for ending in endings)))
    files = {path.stem.removesuffix(".ome"): path for path in found}
    partners = {name: name + kind for name in files for kind in kinds if name + kind in files}
    used = {*partners, *partners.values(), *(f"{name}.known" for name in partners)}
    if not partners:
        raise InputError(f"{folder}: holds no labelled image; {remedy}")
    for name in sorted(files.keys() - used):
        logger.warning("%s: has no partner, so it is left out", files[name])
    for name, partner in partners.items():
        volume = read_volume(files[name], **reading)
        volume.require_stack()
        image = np.asarray(volume.channel(channel))
        image = Preparation.of(image, "auto", volume.name)(image)
        known = np.isfinite(image)
        if f"{name}.known" in files:
            known &= np.asarray(open_labels(files[f"{name}.known"], image.shape, "it")) != 0
        yield Pair(name, volume, image, files[partner], known)

"""A training folder: images, each with the files that label it."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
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
    """An image, the file of its labels, and the file that says where those hold, if any."""

    name: str
    volume: Volume
    channel: int | None
    path: Path
    known_path: Path | None

    @cached_property
    def image(self) -> np.ndarray:
        """(z, y, x) prepared, and in memory."""
        self.volume.require_stack()
        image = np.asarray(self.volume.channel(self.channel))
        return np.asarray(Preparation.of(image, "auto", self.volume.name)(image))

    @cached_property
    def known(self) -> np.ndarray:
        given = self.open_known()
        return np.isfinite(self.image) & (given is None or np.asarray(given) != 0)

    def open_known(self) -> Any:
        return self.known_path and open_labels(self.known_path, self.volume.shape, "it")

    def labels(self) -> np.ndarray:
        """Of a label image, numbered from 1 without gaps."""
        labels = np.asarray(open_labels(self.path, self.image.shape, "labels"))
        if labels.min() < 0 or (labels.dtype.kind == "f" and (labels % 1 != 0).any()):
            raise InputError(
                f"{self.path}: labels must be whole numbers from 0; give a label image"
            )
        return np.searchsorted(np.union1d(0, labels), labels).astype(np.int32) * self.known


def has_tracings(folder: PathLike) -> bool:
    """Whether any of its images has an SWC file."""
    if not Path(folder).is_dir():
        return False
    files = _files_by_key(folder, (".swc",))
    return any(key.removesuffix(".tif") + ".swc" in files for key in files if key.endswith(".tif"))


def _files_by_key(folder: PathLike, endings: Sequence[str]) -> dict[str, Path]:
    """The images and the files with these ``endings``, by lower-case name; images as ``.tif``."""
    others = [ending for ending in endings if not ending.endswith(".tif")]
    files = {path.name.lower(): path for path in files_in(folder, tuple(others))}
    for path in files_in(folder, IMAGE_SUFFIXES):
        key = path.stem.removesuffix(".ome").lower()
        if path.suffix.lower() != ".png" or f"{key}.swc" not in files:  # a tracing's own picture
            files[f"{key}.tif"] = path
    return files


def read_pairs(
    folder: PathLike, endings: Sequence[str], channel: int | None, **reading: Any
) -> Iterator[Pair]:
    """Each image ``NAME`` that has a file with one of the ``endings``; the first such counts.

    An ending like ``.labels.tif`` stands for any format of images.
    """
    remedy = f"give one with pairs of NAME.tif and {' or '.join(f'NAME{end}' for end in endings)}"
    if not Path(folder).is_dir():
        raise InputError(f"{folder}: no such folder; {remedy}")
    files = _files_by_key(folder, endings)
    stems = [key.removesuffix(".tif") for key in files if key.endswith(".tif")]
    partners = {s: s + end for s in stems for end in reversed(endings) if s + end in files}
    if not partners:
        raise InputError(f"{folder}: holds no labelled image; {remedy}")
    used = {*partners.values(), *(s + end for s in partners for end in (".tif", ".known.tif"))}
    for key in sorted(files.keys() - used):
        logger.warning("%s: has no partner, so it is left out", files[key])
    for stem, partner in partners.items():
        path, known = files[f"{stem}.tif"], files.get(f"{stem}.known.tif")
        name = path.stem.removesuffix(".ome")
        yield Pair(name, read_volume(path, **reading), channel, files[partner], known)

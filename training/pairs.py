"""Reading a user's images, each paired with its labels: from a training folder, or from memory."""

from __future__ import annotations

import hashlib
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from gpurecon.blocks.input_state import take_probes
from gpurecon.errors import InputError
from gpurecon.imaging.preparation import Preparation
from gpurecon.io.atomic import PathLike, os_errors_explained
from gpurecon.io.folders import files_in
from gpurecon.io.images import IMAGE_SUFFIXES, read_volume
from gpurecon.io.tracings.swc import SWC_SUFFIXES
from gpurecon.nuclei.labels import open_labels
from gpurecon.runtime.limits import check_fits_in_memory
from gpurecon.structures.forest import Forest
from gpurecon.structures.volume import Volume

from .given_pairs import GivenPairs

logger = logging.getLogger(__name__)

Labelled = PathLike | GivenPairs  # a folder, or what stands for one

# For each task, how the names of its files of labels end. Of two for one image, the first is used.
LABEL_ENDINGS = {
    "neurites": (*SWC_SUFFIXES, ".labels.tif"),
    "nuclei": (".labels.tif",),
    "spines": (".spines.csv", ".labels.tif"),
}


@dataclass(frozen=True)
class Pair:
    """An image and its labels.

    Attributes
    ----------
    name
        The image's file name without its ending.
    volume, channel
        The image, which is read when it is needed, and the channel to train on.
    path
        The file of labels: a tracing, a label image or a table of points. For labels in memory it
        is only their name in messages.
    known_source
        ``NAME.known.tif`` or such a `Volume`, which is nonzero where the labels are valid. If there
        is none, they are valid everywhere.
    given
        The labels, if they are in memory: a `Forest`, or the `Volume` of a label image.
    """

    name: str
    volume: Volume
    channel: int | None
    path: Path
    known_source: Path | Volume | None
    given: Any = None
    may_be_plane: bool = False  # whether `image` accepts a single plane

    @property
    def has_tracing(self) -> bool:
        """Whether the labels are a tracing."""
        return isinstance(self.given, Forest) or self.path.name.lower().endswith(SWC_SUFFIXES)

    @cached_property
    def image(self) -> np.ndarray:
        """The (z, y, x) stack in memory, prepared as for inference. Padding is NaN."""
        if self.may_be_plane:
            self.volume.require_plane_or_stack()
        else:
            self.volume.require_stack()
        remedy = "cut out the labelled part"
        check_fits_in_memory(self.volume.name, self.volume.shape, "as a training image, it", remedy)
        image = np.asarray(self.volume.channel(self.channel))
        return np.asarray(Preparation.of(image, "auto", self.volume.name)(image))

    @cached_property
    def known(self) -> np.ndarray:
        """A (z, y, x) mask of the voxels that were imaged, and where the labels are valid."""
        is_imaged = np.isfinite(self.image)
        known = self.open_known()
        return is_imaged if known is None else is_imaged & (np.asarray(known) != 0)

    def open_known(self) -> Any:
        """Return ``NAME.known.tif`` as a lazy array, or None if there is no such file."""
        return self.known_source and open_labels(self.known_source, self.volume.shape, "it")

    def open_labels(self) -> Any:
        """Return the label image as it is stored, as a lazy array."""
        source = self.path if self.given is None else self.given
        return open_labels(source, self.volume.shape, "labels")

    def labels(self) -> np.ndarray:
        """Return the label image, with its labels renumbered from 1, and 0 outside `known`."""
        labels = np.asarray(self.open_labels())
        if labels.min() < 0 or (labels.dtype.kind == "f" and (labels % 1 != 0).any()):
            raise InputError(
                f"{self.path}: labels must be whole numbers from 0; give a label image"
            )
        sorted_labels = np.union1d(0, labels)
        renumbered = np.searchsorted(sorted_labels, labels).astype(np.int32)
        return renumbered * self.known


def has_tracings(folder: Labelled) -> bool:
    """Return whether any of the images has a tracing."""
    if isinstance(folder, GivenPairs):
        return any(isinstance(pair.labels, Forest) for pair in folder.pairs)
    if not Path(folder).is_dir():
        return False
    return bool(_label_keys(_files_by_key(folder, SWC_SUFFIXES), SWC_SUFFIXES))


def read_pairs(
    folder: Labelled, endings: Sequence[str], channel: int | None, **reading: Any
) -> Iterator[Pair]:
    """Yield each image ``NAME`` that has a file of labels, and warn of the files that are left.

    The labels are ``NAME`` with the first of the ``endings`` that exists. An ending such as
    ``.labels.tif`` stands for any image format. ``reading`` holds keywords of `read_volume`.
    """
    if isinstance(folder, GivenPairs):  # which are read and checked already
        for given in folder.pairs:
            labels = None if isinstance(given.labels, Path) else given.labels
            yield Pair(given.name, given.volume, channel, given.labels_name, given.known, labels)
        return
    remedy = f"give one with pairs of NAME.tif and {' or '.join(f'NAME{end}' for end in endings)}"
    if not Path(folder).is_dir():
        raise InputError(f"{folder}: no such folder; {remedy}")
    files = _files_by_key(folder, endings)
    label_keys = _label_keys(files, endings)
    if not label_keys:
        raise InputError(f"{folder}: holds no labelled image; {remedy}")

    unused = set(files)
    for stem, label_key in label_keys.items():
        unused -= {f"{stem}.tif", f"{stem}.known.tif", label_key}
    for key in sorted(unused):
        logger.warning("%s: has no partner, so it is left out", files[key])

    for stem, label_key in label_keys.items():
        image_path = files[f"{stem}.tif"]
        yield Pair(
            name=image_path.stem.removesuffix(".ome"),
            volume=read_volume(image_path, **reading),
            channel=channel,
            path=files[label_key],
            known_source=files.get(f"{stem}.known.tif"),
        )


def data_digests(folder: Labelled, task: str, axes: str | None) -> dict[str, str]:
    """Return a digest of each file that a task trains on, by its key. Copying changes none.

    Labels count with every byte. Images, which may be huge, count with a few squares of voxels.
    """
    if isinstance(folder, GivenPairs):
        return {pair.name: pair.digest() for pair in folder.pairs}
    files = _files_by_key(folder, LABEL_ENDINGS[task])
    digests = {}
    for stem, label_key in _label_keys(files, LABEL_ENDINGS[task]).items():
        probes = take_probes(read_volume(files[f"{stem}.tif"], axes=axes))
        digests[f"{stem}.tif"] = hashlib.sha256(repr(probes).encode()).hexdigest()[:16]
        for key in sorted({label_key, f"{stem}.known.tif"} & files.keys()):
            digests[key] = _content_digest(files[key])
    return digests


def _content_digest(path: Path) -> str:
    """Return a digest of the bytes of a file, or of all files in a store."""
    digest = hashlib.sha256()
    with os_errors_explained(path):
        for file in filter(Path.is_file, sorted(path.rglob("*")) if path.is_dir() else [path]):
            with file.open("rb") as stream:
                digest.update(hashlib.file_digest(stream, "sha256").digest())
    return digest.hexdigest()[:16]


def _label_keys(files: dict[str, Path], endings: Sequence[str]) -> dict[str, str]:
    """Return the key of the labels of each image that has any, by the image's stem."""
    label_keys = {}
    for stem in _image_stems(files):
        if present := [stem + ending for ending in endings if stem + ending in files]:
            label_keys[stem] = present[0]
    return label_keys


def _files_by_key(folder: PathLike, endings: Sequence[str]) -> dict[str, Path]:
    """Return a folder's images, and its files with these ``endings``, under keys for matching.

    A key is the file's name in lower case. The key of an image ends in ``.tif``, whatever its
    format is.
    """
    other_endings = tuple(ending for ending in endings if not ending.endswith(".tif"))
    files = {path.name.lower(): path for path in files_in(folder, other_endings)}
    for path in files_in(folder, IMAGE_SUFFIXES):
        stem = path.stem.removesuffix(".ome").lower()
        # `gpurecon trace` writes such a picture beside each SWC file.
        is_picture_of_tracing = path.suffix.lower() == ".png" and f"{stem}.swc" in files
        if not is_picture_of_tracing:
            files[f"{stem}.tif"] = path
    return files


def _image_stems(files: dict[str, Path]) -> list[str]:
    return [key.removesuffix(".tif") for key in files if key.endswith(".tif")]

"""Telling which module reads an image."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from gpurecon.errors import InputError
from gpurecon.io.atomic import PathLike
from gpurecon.io.formats.stored import Stored
from gpurecon.io.formats.stores.locations import Folder, LocalFolder, RemoteFolder
from gpurecon.io.formats.stores.terafly import level_folders
from gpurecon.io.formats.stores.urls import has_scheme, is_url, without_secrets

_FORMAT_OF_SUFFIX = {
    **dict.fromkeys([".tif", ".tiff", ".btf", ".tf8", ".tf2", ".lsm"], "tiff"),
    **dict.fromkeys([".v3draw", ".v3dpbd", ".raw"], "vaa3d"),
    ".czi": "czi",
    ".lif": "lif",
    ".nd2": "nikon",
    ".ims": "imaris",
    ".png": "png",
    **dict.fromkeys([".jpg", ".jpeg"], "jpeg"),
    **dict.fromkeys([".nrrd", ".nhdr"], "nrrd"),
    **dict.fromkeys([".nii", ".nii.gz"], "nifti"),
    **dict.fromkeys([".h5", ".hdf5", ".hdf"], "hdf5"),
}
IMAGE_SUFFIXES = (*_FORMAT_OF_SUFFIX, ".zarr", ".n5")
# A folder is a store of the format of the first of these files that it holds.
_FORMAT_OF_MARK = {
    "attributes.json": "n5",
    **dict.fromkeys(["zarr.json", ".zgroup", ".zarray", ".zattrs"], "omezarr"),
    "info": "precomputed",
}


def reader_of(path: Path | RemoteFolder, name: str) -> Callable[..., Stored]:
    """Return the format's ``open_image``, which then lacks only the scene and the level."""
    place: Path | Folder = path
    if isinstance(path, RemoteFolder):
        module = f"stores.{_remote_format(path)}"
    elif not path.is_dir():
        module = _file_format(path, name)
    elif store := store_format(LocalFolder(path)):
        module, place = f"stores.{store}", LocalFolder(path)
    else:
        module = "slices"
    return partial(importlib.import_module(f"gpurecon.io.formats.{module}").open_image, place)


def store_format(folder: Folder) -> str | None:
    """Return "n5", "omezarr", "precomputed" or "terafly", or None for another folder on disk."""
    if isinstance(folder, RemoteFolder):
        return _remote_format(folder)
    if folder.path.suffix.lower() == ".n5":
        return "n5"
    return _marked_format(folder) or ("terafly" if level_folders(folder.path) else None)


def _marked_format(folder: Folder) -> str | None:
    marked = next((name for mark, name in _FORMAT_OF_MARK.items() if folder.has(mark)), None)
    is_other_info = marked == "precomputed" and b"scales" not in (folder.read("info") or b"")
    return None if is_other_info else marked


def locate(path: PathLike) -> Path | RemoteFolder:
    """Return a URL as a folder on its server, and any other name as an absolute path."""
    if is_url(path):
        folder = RemoteFolder.at(path)
        if folder.server.may_have_role and not any(map(folder.has, _FORMAT_OF_MARK)):
            return replace(folder, server=replace(folder.server, asks_for_role=True))
        return folder
    if has_scheme(path):
        raise InputError(
            f"{without_secrets(path)}: give a path, or a URL with http://, https://, s3:// or gs://"
        )
    return Path(path).absolute()


def _remote_format(folder: RemoteFolder) -> str:
    if store := _marked_format(folder):
        return store
    for mark in _FORMAT_OF_MARK:
        folder.read(mark)  # raises an error if the reason is that access is denied
    if folder.path.suffix.lower() == ".n5":
        return "n5"
    raise InputError(
        f"{folder}: no Zarr, N5 or precomputed store is there; check the URL, and download an "
        "image of any other format"
    )


def _file_format(path: Path, name: str) -> str:
    path.open("rb").close()  # raises the system's own error, which a reader would hide
    for suffix, module in _FORMAT_OF_SUFFIX.items():
        if path.name.lower().endswith(suffix):
            return module
    raise InputError(
        f"{name}: not a known image format; give a Zarr, N5, precomputed or TeraFly store, a "
        f"folder of slices, or one of {' '.join(_FORMAT_OF_SUFFIX)}"
    )

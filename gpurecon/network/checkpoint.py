"""Saving, validating and loading networks.

A checkpoint is a dictionary of tensors and plain values, so loading one runs no code. Its keys are:

- ``format`` and ``format_version``, which identify the file;
- ``architecture``, the arguments of `FieldNetwork`;
- ``normalisation``, the fields of `Normalisation`;
- ``weights``, the state dictionary;
- ``extras``, from `FieldNetwork.extras`;
- whatever else training adds, such as ``provenance``.

A user's own module is stored in the format `MODULE_FORMAT`. That has its class's name as ``module``
and its ``weights``, but no architecture, so it loads only into such a module.

A new argument of `FieldNetwork` must be added to `save_checkpoint`. It needs a default under which
the files that lack it still load and give the same results. Raise `FORMAT_VERSION` with it, so that
an older gpurecon asks to be upgraded and does not call the new file damaged.
"""

from __future__ import annotations

import copy
import hashlib
import zipfile
from dataclasses import asdict
from functools import lru_cache
from pathlib import Path
from typing import Any, overload

import torch
from torch import nn

from gpurecon.errors import InputError, first_line
from gpurecon.io.atomic import PathLike, os_errors_explained, whole_file
from gpurecon.network.unet import FIELD_ONLY, FieldNetwork, Normalisation, Output
from gpurecon.runtime.shipped import shipped_folder, shipped_model

__all__ = ["load_network"]

FORMAT = "gpurecon field network"
FORMAT_VERSION = 2  # files of version 1 are 3D, and have the field as their only output
MODULE_FORMAT, MODULE_FORMAT_VERSION = "gpurecon module weights", 1
# A checkpoint's task is recognised by the name of its first output. "planes" is the task of
# finding neurites in 2D images. The shipped model for each task is the file <task>.pt.
_FIRST_OUTPUT_BY_TASK = {
    "neurites": "field",
    "planes": "field",
    "nuclei": "mask",
    "nuclei_planes": "mask",
    "spines": "spine",
    "spines_planes": "spine",
}
_COMMAND_TASK_OF_PLANES = {  # the 2D tasks
    "planes": "neurites",
    "nuclei_planes": "nuclei",
    "spines_planes": "spines",
}
_REMEDY = "use a best.pt or last.pt from gpurecon train"


def shipped_checkpoint(task: str = "neurites") -> Path:
    """Return the path of the model that comes with gpurecon for ``task``."""
    return shipped_model(f"{task}.pt")


def checkpoint_for(task: str, checkpoint: PathLike | None) -> Path:
    """Return the absolute path of ``checkpoint``, or of the shipped model for ``task`` if None.

    Raises `InputError` if the file is unreadable, or was trained for another task or number of
    dimensions.
    """
    path = Path(checkpoint or shipped_checkpoint(task)).absolute()
    architecture = checkpoint_summary(path)["architecture"]
    architecture = architecture if isinstance(architecture, dict) else {}
    first_output = next(iter(architecture.get("outputs") or FIELD_ONLY))
    if first_output != _FIRST_OUTPUT_BY_TASK[task]:
        task = _COMMAND_TASK_OF_PLANES.get(task, task)  # as the command line calls it
        raise InputError(f"{path}: was not trained for {task}; use one from `--task {task}`")
    is_2d = architecture.get("dims") == 2
    if is_2d != (task in _COMMAND_TASK_OF_PLANES):
        actual, needed = ("planes", "stacks") if is_2d else ("stacks", "planes")
        raise InputError(f"{path}: was trained on {actual}; use one that was trained on {needed}")
    return path


def checkpoint_record(path: PathLike) -> dict[str, str]:
    """Return the entries that identify a checkpoint in a result's provenance: name and hash."""
    is_shipped = Path(path) in map(shipped_checkpoint, _FIRST_OUTPUT_BY_TASK)
    name = "shipped" if is_shipped else str(path)
    return {"checkpoint": name, "checkpoint_sha256": checkpoint_digest(path)}


def shipped_with_digest(digest: str | None) -> Path | None:
    """Return the shipped model whose `checkpoint_digest` is ``digest``, or None.

    Superseded models are shipped too, so that a run that was begun with one can be resumed.
    """
    models = sorted(shipped_folder("checkpoints").glob("*.pt"))
    return next((path for path in models if checkpoint_digest(path) == digest), None)


def checkpoint_digest(path: PathLike) -> str:
    """Return the SHA-256 hash of the file's bytes, in hexadecimal."""
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


def save_checkpoint(network: FieldNetwork, path: PathLike, **extras: Any) -> None:
    """Write a network to a checkpoint file.

    The keyword arguments become further top-level keys, and must be tensors or plain values. They
    are separate from `FieldNetwork.extras`, which `load_network` restores.
    """
    content = {
        "architecture": {
            "channels": list(network.channels),
            "fold": network.fold,
            "outputs": {name: asdict(output) for name, output in network.outputs.items()},
            "dims": network.dims,
            "local_contrast": network.local_contrast,
            "hints": network.hints,
            "leak": network.leak,
        },
        "normalisation": {"kind": "asinh", **asdict(network.normalisation)},
        "weights": network.state_dict(),
        "extras": network.extras,
        **extras,
    }
    write_tensors(path, FORMAT, FORMAT_VERSION, **content)


def write_tensors(path: PathLike, kind: str, version: int, /, **content: Any) -> None:
    """Write ``content`` atomically, with ``kind`` and ``version`` as its format and its version.

    Models other than the UNet use this and `read_tensors` too, each with its own ``kind``.
    """
    content = {"format": kind, "format_version": version, **content}
    with whole_file(path) as draft, draft.open("wb") as file:
        torch.save(_tensors_to_cpu(content), file)


def read_checkpoint(path: PathLike) -> dict[str, Any]:
    """Return a checkpoint's whole dictionary, without building its network."""
    content = _read_any_format(path)
    if content.get("format") == MODULE_FORMAT:
        return _checked_format(path, content, MODULE_FORMAT, MODULE_FORMAT_VERSION)
    return _checked_format(path, content, FORMAT, FORMAT_VERSION)


def _read_field_network(path: PathLike) -> dict[str, Any]:
    """Return what `read_checkpoint` does, and refuse the weights of a user's own module."""
    content = read_checkpoint(path)
    if content["format"] == MODULE_FORMAT:
        raise InputError(
            f"{path}: holds the weights of your own {content.get('module')}; in Python, load them "
            "with load_network(path, into=module), and give that module as `network`"
        )
    return content


def checkpoint_summary(path: PathLike) -> dict[str, Any]:
    """Return a checkpoint's ``architecture`` and ``extras``, cached until the file changes."""
    with os_errors_explained(path):
        digest = checkpoint_digest(path) if Path(path).is_file() else None
        return _cached_summary(str(path), digest)


@lru_cache(maxsize=4)
def _cached_summary(path: str, digest: str | None) -> dict[str, Any]:
    """Read the summary. ``digest`` is only a part of the cache key."""
    content = _read_field_network(path)
    return {name: content.get(name, {}) for name in ("architecture", "extras")}


def read_tensors(path: PathLike, kind: str, version: int) -> dict[str, Any]:
    """Read a file from `write_tensors` onto the CPU.

    Raises `InputError` if it is missing, damaged, of another ``kind``, or newer than ``version``.
    """
    return _checked_format(path, _read_any_format(path), kind, version)


def _read_any_format(path: PathLike) -> dict[str, Any]:
    with os_errors_explained(path):  # turns an error of the operating system into one of ours
        try:  # so that a lack of permission is reported neither as absence nor as damage
            Path(path).open("rb").close()
        except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
            raise InputError(f"{path}: no such checkpoint; {_REMEDY}") from None
    try:
        with zipfile.ZipFile(path) as archive:  # torch itself does not look at the checksums
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
        content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # a damaged archive can fail in any way
        raise InputError(f"{path}: damaged, or not a gpurecon checkpoint; {_REMEDY}") from error
    return content if isinstance(content, dict) else {}


def _checked_format(
    path: PathLike, content: dict[str, Any], kind: str, version: int
) -> dict[str, Any]:
    if content.get("format") != kind:
        raise InputError(f"{path}: not a gpurecon checkpoint; {_REMEDY}")
    if content.get("format_version") not in range(1, version + 1):
        raise InputError(
            f"{path}: checkpoint format {content.get('format_version')} is newer than this "
            f"gpurecon reads ({version}); upgrade gpurecon"
        )
    return content


@overload
def load_network(
    checkpoint: PathLike | None = None, *, with_monai: bool = False
) -> FieldNetwork: ...
@overload
def load_network(checkpoint: PathLike, *, into: nn.Module) -> nn.Module: ...
def load_network(
    checkpoint: PathLike | None = None, *, with_monai: bool = False, into: nn.Module | None = None
) -> nn.Module:
    """Load the network in a checkpoint onto the CPU, in evaluation mode.

    Parameters
    ----------
    checkpoint
        A ``best.pt`` or ``last.pt``. The default is the shipped model for neurites in stacks.
    with_monai
        Whether its layers are MONAI's own, as for training. The results are the same.
    into
        For a run that trained your own module: one of the same architecture. It gets the weights,
        stays on its device and in its mode, and is returned.

    Returns
    -------
    A torch module that maps normalised images to its first output: for neurites, the logits of the
    field.
    """
    path = shipped_checkpoint() if checkpoint is None else checkpoint
    if into is not None:
        return _load_into(into, path)
    content = _read_field_network(path)
    try:
        architecture = dict(content["architecture"])
        if outputs := architecture.get("outputs"):
            architecture["outputs"] = {name: Output(**fields) for name, fields in outputs.items()}
        with torch.device("meta"):  # allocates nothing, whatever sizes the file claims
            network = FieldNetwork(**architecture, with_monai=with_monai)
        network.load_state_dict(content["weights"], assign=True)
        network.normalisation = Normalisation(
            *(float(content["normalisation"][name]) for name in ("noises", "signal_share"))
        )
        network.extras = dict(content.get("extras", {}))
        if not all(weights.isfinite().all() for weights in network.parameters()):
            raise ValueError("its weights are not finite")
    except (AttributeError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{path}: damaged checkpoint ({first_line(error)}); restore it or train again"
        ) from error
    return network.float().eval()


def _load_into(module: nn.Module, path: PathLike) -> nn.Module:
    """Give a user's module the weights in a file. If they do not fit, it stays as it was."""
    if not isinstance(module, nn.Module):
        raise InputError(f"`into` must be a torch module, not a {type(module).__name__}")
    content, name = read_checkpoint(path), type(module).__name__
    if content["format"] != MODULE_FORMAT:
        raise InputError(f"{path}: holds one of gpurecon's own networks, and no {name}")
    try:
        copy.deepcopy(module).load_state_dict(content["weights"])  # a failure loads a part
    except (KeyError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{path}: its weights, of a {content.get('module')}, do not fit this {name}; build the "
            "module as it was for training"
        ) from error
    module.load_state_dict(content["weights"])
    return module


def _tensors_to_cpu(value: Any) -> Any:
    """Return nested dictionaries and lists with each tensor detached and moved to the CPU."""
    if isinstance(value, torch.Tensor):
        return value.detach().cpu()
    if isinstance(value, dict):
        return {key: _tensors_to_cpu(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_tensors_to_cpu(item) for item in value]
    return value

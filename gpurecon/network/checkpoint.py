"""A network on disk: tensors and plain values only, so that loading runs no code."""

from __future__ import annotations

import hashlib
import zipfile
from dataclasses import asdict
from functools import lru_cache
from pathlib import Path
from typing import Any

import torch

from gpurecon.errors import InputError, first_line
from gpurecon.io.atomic import PathLike, refusals, whole_file
from gpurecon.network.unet import FIELD_ONLY, FieldNetwork, Normalisation, Output
from gpurecon.runtime.shipped import shipped_folder, shipped_model

__all__ = ["load_network"]

FORMAT = "gpurecon field network"
FORMAT_VERSION = 2  # 1 had the field as its only output, in 3D
_FIRST_OUTPUTS = {"neurites": "field", "planes": "field", "nuclei": "mask", "spines": "spine"}


def shipped_checkpoint(task: str = "neurites") -> Path:
    """The model that comes with gpurecon."""
    return shipped_model(f"{task}.pt")


def checkpoint_for(task: str, checkpoint: PathLike | None) -> Path:
    """The user's checkpoint if it is sound and was trained for ``task``; by default ours."""
    path = Path(checkpoint or shipped_checkpoint(task)).absolute()
    architecture = checkpoint_summary(path)["architecture"]
    architecture = architecture if isinstance(architecture, dict) else {}
    if _FIRST_OUTPUTS[task] != next(iter(architecture.get("outputs") or FIELD_ONLY)):
        task = "neurites" if task == "planes" else task
        raise InputError(f"{path}: was not trained for {task}; use one from `--task {task}`")
    if (architecture.get("dims") == 2) != (task == "planes"):
        other, kind = ("stacks", "planes") if task == "planes" else ("planes", "stacks")
        raise InputError(f"{path}: was trained on {other}; use one that was trained on {kind}")
    return path


def checkpoint_record(path: PathLike) -> dict[str, str]:
    """Which network made a result."""
    name = "shipped" if Path(path) in map(shipped_checkpoint, _FIRST_OUTPUTS) else str(path)
    return {"checkpoint": name, "checkpoint_sha256": checkpoint_digest(path)}


def shipped_with_digest(digest: str | None) -> Path | None:
    """The model of this or of an earlier release that has a `checkpoint_digest`, if any."""
    models = sorted(shipped_folder("checkpoints").glob("*.pt"))
    return next((path for path in models if checkpoint_digest(path) == digest), None)


def checkpoint_digest(path: PathLike) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


def save_checkpoint(network: FieldNetwork, path: PathLike, **extras: Any) -> None:
    """Write the network, and ``extras`` that are tensors or plain values."""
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
    content = {"format": kind, "format_version": version, **content}
    with whole_file(path) as draft, draft.open("wb") as file:
        torch.save(_on_host(content), file)


def read_checkpoint(path: PathLike) -> dict[str, Any]:
    return read_tensors(path, FORMAT, FORMAT_VERSION)


def checkpoint_summary(path: PathLike) -> dict[str, Any]:
    """Its ``architecture`` and ``extras``, which are read again only when the file has changed."""
    with refusals(path):
        return _summary(str(path), checkpoint_digest(path) if Path(path).is_file() else None)


@lru_cache(maxsize=4)
def _summary(path: str, digest: str | None) -> dict[str, Any]:
    content = read_checkpoint(path)
    return {name: content.get(name, {}) for name in ("architecture", "extras")}


def read_tensors(path: PathLike, kind: str, version: int) -> dict[str, Any]:
    """The content of a file that is of this ``kind``, whole, and of a version that we know."""
    remedy = "use a best.pt or last.pt from gpurecon train"
    with refusals(path):
        if not Path(path).is_file():
            raise InputError(f"{path}: no such checkpoint; {remedy}")
        Path(path).open("rb").close()
    try:
        with zipfile.ZipFile(path) as archive:  # torch itself does not look at the checksums
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
        content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # a damaged archive can fail in any way
        raise InputError(f"{path}: damaged, or not a gpurecon checkpoint; {remedy}") from error
    if not isinstance(content, dict) or content.get("format") != kind:
        raise InputError(f"{path}: not a gpurecon checkpoint; {remedy}")
    if content.get("format_version") not in range(1, version + 1):
        raise InputError(
            f"{path}: checkpoint format {content.get('format_version')} is newer than this "
            f"gpurecon reads ({version}); upgrade gpurecon"
        )
    return content


def load_network(checkpoint: PathLike | None = None, *, with_monai: bool = False) -> FieldNetwork:
    """The network in a checkpoint, on the CPU; by default the shipped one.

    Parameters
    ----------
    checkpoint
        A ``best.pt`` or ``last.pt``.
    with_monai
        Whether its layers are MONAI's own, as for training. The results are the same.

    Returns
    -------
    A torch module that maps normalised images to the logits of their fields.
    """
    path = shipped_checkpoint() if checkpoint is None else checkpoint
    content = read_checkpoint(path)
    try:
        architecture = dict(content["architecture"])
        if outputs := architecture.get("outputs"):
            architecture["outputs"] = {name: Output(**kind) for name, kind in outputs.items()}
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


def _on_host(value: Any) -> Any:
    if isinstance(value, torch.Tensor):
        return value.detach().cpu()
    if isinstance(value, dict):
        return {key: _on_host(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_on_host(item) for item in value]
    return value

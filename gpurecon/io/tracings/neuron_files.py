"""A folder with one SWC file for each neuron."""

from __future__ import annotations

import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpurecon.errors import InputError
from gpurecon.io.atomic import PathLike, check_outputs, whole_set
from gpurecon.io.output_folder import KEPT_WARNING, is_signed
from gpurecon.io.tracings.standardise import with_stems_of_two_nodes
from gpurecon.io.tracings.swc import read_tracing
from gpurecon.io.tracings.swc_output import write_swc
from gpurecon.structures.forest import Forest

logger = logging.getLogger(__name__)


def name_prefixes(files: Sequence[Path]) -> list[str]:
    """Return for each tracing a different start for the names of its neurons' files.

    That is its name without the suffix. If two share that, the names of their folders go in front,
    and if that is not enough, the suffix is kept.
    """
    stems = [Path(file.name.removesuffix(".txt")).stem for file in files]
    folders = [file.resolve().parent.name for file in files]
    for names in (
        stems,
        [f"{folder}_{stem}" for folder, stem in zip(folders, stems, strict=True)],
        [f"{folder}_{file.name}" for folder, file in zip(folders, files, strict=True)],
    ):
        if len({name.lower() for name in names}) == len(files):
            return [f"{name}_" for name in names]
    raise InputError("two tracings have the same name and folder name; extract them separately")


def write_neurons(
    folder: PathLike, trees: Sequence[Forest], inputs: Sequence[Any], prefix: str = ""
) -> list[Path]:
    """Write numbered SWC files, remove those left by an earlier call, and return the paths.

    The folder gets no other file, because other programs read all of it. Instead, each file's
    header holds its count of nodes, which tells whether it was edited.
    """
    paths = [Path(folder, f"{prefix}neuron_{n + 1:04d}.swc") for n in range(len(trees))]
    check_outputs(paths, inputs)
    numbered_name = re.compile(re.escape(prefix) + r"neuron_[0-9]{4,}\.swc")
    numbered = [path for path in Path(folder).glob("*.swc") if numbered_name.fullmatch(path.name)]
    with whole_set(folder, f"{prefix}neurons") as files:
        for path, tree in zip(paths, map(with_stems_of_two_nodes, trees), strict=True):
            record = {**tree.provenance, "extracted_nodes": len(tree)}
            write_swc(replace(tree, provenance=record), files.draft(path.name))
        for path in sorted(set(numbered) - set(paths)):
            if _is_as_extracted(path) and not any(path.samefile(source) for source in inputs):
                files.remove(path.name)
            else:
                logger.warning(KEPT_WARNING, path)
    return paths


def _is_as_extracted(path: Path) -> bool:
    """Return whether gpurecon wrote this file, and its count of nodes has not changed."""
    try:
        tree = read_tracing(path)
    except InputError:
        return False
    return is_signed(path) and tree.provenance.get("extracted_nodes", len(tree)) == len(tree)

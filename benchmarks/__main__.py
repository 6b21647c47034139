"""Run benchmarks, and print their results as Markdown tables."""

from __future__ import annotations

import argparse
import importlib
import inspect
import logging
import os
import platform
import re
from collections.abc import Iterator
from pathlib import Path

import torch

from benchmarks.common import DATA
from benchmarks.headlines import with_headlines
from gpurecon.io.atomic import write_text
from gpurecon.runtime.devices import resolve_device

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
README = Path(__file__).parents[1] / "README.md"
# Each section of the page, in order, with its module.
SECTIONS = {
    "peers": "benchmarks.beside_peers",
    "kernels": "benchmarks.performance.kernels",
    "tracing": "benchmarks.performance.tracing",
    "accuracy": "benchmarks.neurites.accuracy",
    "whole_neurons": "benchmarks.neurites.whole_neurons",
    "overlays": "benchmarks.neurites.overlays",
    "joins": "benchmarks.neurites.joins",
    "neurite_types": "benchmarks.methods.neurite_types",
    "proofreading": "benchmarks.neurites.proofreading",
    "framing": "benchmarks.neurites.framing",
    "planes": "benchmarks.neurites.planes",
    "speed": "benchmarks.performance.speed",
    "network": "benchmarks.performance.network",
    "fine_tuning": "benchmarks.neurites.fine_tuning",
    "long_axons": "benchmarks.neurites.long_axons",
    "following": "benchmarks.neurites.following",
    "scaling": "benchmarks.performance.scaling",
    "last_step": "benchmarks.performance.last_step",
    "morphometry": "benchmarks.methods.morphometry",
    "regions": "benchmarks.methods.regions",
    "tissue": "benchmarks.methods.tissue",
    "spines": "benchmarks.methods.spines",
    "nuclei": "benchmarks.nuclei",
    "nuclei_tuning": "benchmarks.nuclei_tuning",
    "cultures": "benchmarks.methods.cultures",
    "growth": "benchmarks.performance.growth",
    "device_work": "benchmarks.performance.device_work",
}
NAMES = tuple(SECTIONS)
# The first words of the sections that no benchmark writes. They follow the first table.
_WRITTEN_BY_HAND = ("Running", "Images", "Words")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"from {', '.join(NAMES)}")
    parser.add_argument("--device", default="auto")
    parser.add_argument(
        "--write",
        action="store_true",
        help=f"put the tables into {PAGE.name}, and the headline figures into {README.name}",
    )
    options = parser.parse_args()
    if not DATA.is_dir() or not set(options.names) <= set(NAMES):
        parser.error(f"set GPURECON_DATA to the data's folder, and choose from {', '.join(NAMES)}")
    logging.getLogger("gpurecon").setLevel(logging.ERROR)
    for name in options.names or NAMES:
        lines = []
        for line in _section_lines(name, options.device):
            print(line, flush=True)
            lines.append(line)
        if options.write:
            page = with_section(PAGE.read_text(encoding="utf-8"), name, "\n".join(lines))
            write_text(PAGE, page)
            write_text(README, with_headlines(README.read_text(encoding="utf-8"), page))


def with_section(page: str, name: str, section: str) -> str:
    """Return the page with the section ``name`` replaced, and all sections in their usual order."""
    preface, *parts = re.split(r"^(?=## )", page, flags=re.M)
    sections = {part.split()[1]: part for part in parts}  # each starts with "## NAME"
    sections[name] = section
    first, *others = NAMES
    titles = first, *_WRITTEN_BY_HAND, *others
    ordered = [sections[title] for title in titles if title in sections]
    return "\n\n".join(part.strip() for part in (preface, *ordered)) + "\n"


def _section_lines(name: str, device: str) -> Iterator[str]:
    """Run one benchmark, and yield its section's Markdown as the rows are measured."""
    module = importlib.import_module(SECTIONS[name])
    yield f"## {name}\n\n{inspect.getdoc(module)}\n\n{_describe_hardware(device)}\n"
    columns = getattr(module, "COLUMNS", ("Case", "Result"))
    yield f"| {' | '.join(columns)} |\n{'|---' * len(columns)}|"
    for row in module.run(device):
        yield f"| {' | '.join(row)} |"
    yield ""


def _describe_hardware(device: str) -> str:
    """Return the line under a heading that names the processor, the threads, the GPU and torch."""
    cpu_info = Path("/proc/cpuinfo")
    models = re.findall(r"model name\s*: (.*)", cpu_info.read_text()) if cpu_info.exists() else []
    processor = models[0] if models else platform.processor()
    resolved = resolve_device(device)
    card = torch.cuda.get_device_name(resolved) if resolved.type == "cuda" else "no GPU"
    instructions = torch.backends.cpu.get_cpu_capability()  # a name covers many generations
    return (
        f"*{processor} ({instructions}), {torch.get_num_threads()} "
        f"of {os.cpu_count()} cores, {card}, torch {torch.__version__}.*"
    )


if __name__ == "__main__":
    main()

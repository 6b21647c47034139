"""Run benchmarks, and print their results as Markdown tables."""

from __future__ import annotations

import argparse
import importlib
import logging
import os
import platform

import torch

from benchmarks.common import DATA, with_peaks

NAMES = (
    "kernels",
    "tracing",
    "accuracy",
    "joins",
    "planes",
    "network",
    "fine_tuning",
    "long_axons",
    "scaling",
    "last_step",
    "morphometry",
    "tissue",
    "spines",
    "nuclei",
    "nuclei_tuning",
    "cultures",
    "growth",
    "device_work",
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"from {', '.join(NAMES)}")
    parser.add_argument("--device", default="auto")
    options = parser.parse_args()
    if not DATA.is_dir() or not set(options.names) <= set(NAMES):
        parser.error(f"set GPURECON_DATA to the data's folder, and choose from {', '.join(NAMES)}")
    logging.getLogger("gpurecon").setLevel(logging.ERROR)
    hardware = f"{platform.machine()}, {os.cpu_count()} cores, {torch.get_num_threads()} threads"
    print(f"{hardware}, device {options.device}, torch {torch.__version__}")
    for name in options.names or NAMES:
        module = importlib.import_module(f"benchmarks.{name}")
        print(f"\n## {name}\n\n{module.__doc__}\n")
        print("| Case | Result | Peak GB |\n|---|---|---|")
        for (case, result), peak in with_peaks(module.run(options.device)):
            print(f"| {case} | {result} | {peak:.1f} |", flush=True)


if __name__ == "__main__":
    main()

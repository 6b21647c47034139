"""Trace every image in a folder on a GPU: ``python trace_folder.py IMAGES OUT``.

Finished images are passed over, so run it again after an interruption.
"""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

import gpurecon


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--pattern", default="*.tif")
    parser.add_argument("--checkpoint")
    parser.add_argument("--device", default="cuda")
    options, status = parser.parse_args(), 0
    for path in sorted(options.images.glob(options.pattern)):
        target = options.output / f"{path.stem}.swc"
        if target.exists():
            continue
        try:
            volume = gpurecon.read_volume(path)
            forest = gpurecon.trace(volume, checkpoint=options.checkpoint, device=options.device)
        except gpurecon.GpureconError as error:
            print(error, file=sys.stderr)
            status = 2
            continue
        forest.write_swc(target)
        print(target, forest)
    return status


if __name__ == "__main__":
    sys.exit(main())

"""More blocks and more workers, from file to SWC, on a crowd_8000 field repeated in Zarr."""

from __future__ import annotations

import tempfile
from pathlib import Path

import numpy as np
import zarr

from benchmarks.common import Rows, dense_axons, run_command, yardstick

_BLOCK = 128


def run(device: str) -> Rows:
    field = yardstick().render_field(*dense_axons("crowd_8000_1"))[:_BLOCK, :_BLOCK, 64:]
    with tempfile.TemporaryDirectory() as folder:

        def trace(blocks: int, *options: object, threads: int | None = None) -> tuple[float, float]:
            path = Path(folder, f"{blocks}.zarr")
            if not path.exists():
                grid = (blocks // 16, 4, 4)
                repeated = np.tile(field, (1, *grid[1:]))
                store = zarr.create_array(
                    path, shape=tuple(_BLOCK * n for n in grid), chunks=(64,) * 3, dtype="f4"
                )
                for layer in range(grid[0]):
                    store[layer * _BLOCK : (layer + 1) * _BLOCK] = repeated
            shared = ["--input", "field", "--block-size", _BLOCK, "--device", device, *options]
            return run_command("trace", path, "-o", Path(folder, "a.swc"), *shared, threads=threads)

        (few_time, few_peak), (many_time, many_peak) = trace(16), trace(160)
        yield "16 blocks", f"{few_time:.0f} s, peak {few_peak:.2f} GB"
        growth = f"{many_time / few_time:.1f} times the time, {many_peak / few_peak:.2f} the memory"
        yield "160 blocks", growth
        one, two = (trace(160, "--workers", count, threads=count)[0] for count in (1, 2))
        yield (
            "160 blocks, two workers",
            f"{two:.0f} s; one worker {one:.0f} s; **{one / two:.2f} ×**",
        )

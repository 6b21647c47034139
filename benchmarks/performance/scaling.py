"""More blocks and more workers, from file to SWC, on a rendered crowd repeated in Zarr."""

from __future__ import annotations

import tempfile
from pathlib import Path

import numpy as np
import zarr

import gpurecon
from benchmarks.common import Rows, dense_axons, run_command
from benchmarks.scorers import yardstick

_BLOCK = 128
_TURNS = 3  # the least time counts, as a shared machine's speed drifts from minute to minute


def _write_repeated(block: np.ndarray, count: int, path: Path) -> Path:
    """Write ``count`` copies of a 128³ corner of ``block`` to Zarr, in layers of 4 × 4."""
    layer = np.tile(block[:_BLOCK, :_BLOCK, -_BLOCK:], (1, 4, 4))
    layers = count // 16
    shape = (layers * _BLOCK, *layer.shape[1:])
    store = zarr.create_array(path, shape=shape, chunks=(64,) * 3, dtype=block.dtype)
    for start in range(0, shape[0], _BLOCK):
        store[start : start + _BLOCK] = layer
    return path


def run(device: str) -> Rows:
    crowd = dense_axons("crowd_8000_1")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def trace(path: Path, *options: object, threads: int | None = None) -> tuple[float, float]:
            output = "-o", folder / "a.swc", "--device", device
            return run_command("trace", path, *output, *options, threads=threads)

        field = yardstick.render_field(*crowd)
        in_blocks = "--block-size", _BLOCK
        short = _write_repeated(field, 16, folder / "16.zarr")
        long = _write_repeated(field, 160, folder / "160.zarr")
        options = "--input", "field", *in_blocks
        short_seconds, short_peak = min(trace(short, *options, threads=1) for _ in range(_TURNS))
        long_seconds, long_peak = trace(long, *options, threads=1)
        yield "16 blocks of a field, one thread", f"{short_seconds:.0f} s, peak {short_peak:.2f} GB"
        growth = (
            f"{long_seconds / short_seconds:.1f} times the time, "
            f"{long_peak / short_peak:.2f} times the memory"
        )
        yield "160 blocks of a field, one thread", f"{long_seconds:.0f} s; {growth}"

        path = _write_repeated(yardstick.render_image(*crowd, 6, 0), 64, folder / "image.zarr")
        turns = [
            (trace(path, *in_blocks, threads=1)[0], trace(path, *in_blocks, "--workers", 2)[0])
            for _ in range(_TURNS)
        ]
        one, two = np.min(turns, axis=0)
        ratios = ", ".join(f"{alone / shared:.2f}" for alone, shared in turns)
        yield "64 blocks of an image, one thread", f"{one:.0f} s"
        yield "the same, on two workers", f"{two:.0f} s; **{one / two:.2f} ×**; by turn {ratios}"

        sparse = yardstick.render_image(*dense_axons("fmost_6656_2304_21504"), 6, 0)
        gpurecon.write_volume(folder / "sparse.tif", sparse)
        seconds, peak = trace(folder / "sparse.tif")
        yield "a sparse 512³ TIFF, in one piece", f"{seconds:.0f} s, peak {peak:.2f} GB"

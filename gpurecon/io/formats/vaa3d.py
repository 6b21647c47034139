"""Vaa3D raw, and its packed form PBD."""

from __future__ import annotations

import math
from functools import cache
from pathlib import Path

import numpy as np

from gpurecon.errors import InputError
from gpurecon.io.formats.stored import Stored, check_scene, memory_mapped

# The header is a signature of 24 bytes, a letter for the byte order, two bytes for the type of the
# values, and the sizes along x, y, z and the channels.
_RAW = b"raw_image_stack_by_hpeng"
_PACKED = b"v3d_volume_pkbitdf_encod"
_TYPES = {1: "u1", 2: "u2", 4: "f4"}
_SIZES_AT = 27
_HEADER_BYTES = 43
_BEST_PACKING = 64  # the most values that one byte of PBD can stand for
# Each run of PBD begins with a code. By the bytes in a value, these are the last code of a literal
# run, the last code of a run of differences, and the bits in a difference.
_CODES = {1: (32, 127, 2), 2: (31, 79, 3)}
_FIRST_REPEAT = {1: 128, 2: 223}  # likewise, the first code of a run of one repeated value


def open_image(path: Path, scene: int) -> Stored:
    check_scene(path, scene, 1)
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
    order = ">" if header[24:25] == b"B" else "<"
    if header[:24] not in (_RAW, _PACKED) or max(header[25:27], default=0) not in _TYPES:
        raise InputError(f"{path}: not a Vaa3D stack of 8-bit, 16-bit or float values; export TIFF")
    dtype, size = np.dtype(order + _TYPES[max(header[25:27])]), path.stat().st_size
    shape, offset = _sizes(header, order + "u4"), _HEADER_BYTES
    if header[:24] == _RAW:
        old = _sizes(header, order + "u2")  # early versions had 16-bit sizes
        if _SIZES_AT + 8 + math.prod(old) * dtype.itemsize == size:
            shape, offset = old, _SIZES_AT + 8
        return Stored(
            "CZYX", shape, dtype.newbyteorder("="), memory_mapped(path, offset, shape, dtype)
        )
    if dtype.itemsize not in _CODES or math.prod(shape) > _BEST_PACKING * size:
        raise InputError(f"{path}: its header claims more than the file holds; copy it again")

    @cache
    def values() -> np.ndarray:
        return _unpack(path.read_bytes()[offset:], dtype, math.prod(shape)).reshape(shape)

    return Stored("CZYX", shape, dtype.newbyteorder("="), lambda box: values()[box].copy())


def _sizes(header: bytes, kind: str) -> tuple[int, ...]:
    """Return the (c, z, y, x) shape in a header whose sizes have the NumPy type ``kind``."""
    return tuple(np.frombuffer(header, kind, 4, _SIZES_AT)[::-1].tolist())


def _unpack(packed: bytes, dtype: np.dtype, count: int) -> np.ndarray:
    """Decode ``count`` values from runs of literals, of small differences, and of one value."""
    width, values = dtype.itemsize, np.empty(count, dtype.newbyteorder("="))
    last_literal, last_difference, bits = _CODES[width]
    position = filled = 0
    while filled < count:
        code, position = packed[position], position + 1
        if code <= last_literal:
            length, byte_count = code + 1, (code + 1) * width
            run = np.frombuffer(packed, dtype, length, position)
        elif code <= last_difference:
            length = code - last_literal
            byte_count = math.ceil(length * bits / 8)
            steps = _differences(
                np.frombuffer(packed, np.uint8, byte_count, position), length, bits
            )
            run = int(values[filled - 1] if filled else 0) + steps.cumsum()
        elif code >= _FIRST_REPEAT[width]:
            length, byte_count = code - _FIRST_REPEAT[width] + 1, width
            run = np.frombuffer(packed, dtype, 1, position)
        else:
            raise ValueError(f"packing code {code} is not supported")
        values[filled : filled + length] = run
        position, filled = position + byte_count, filled + length
    return values


def _differences(packed: np.ndarray, count: int, bits: int) -> np.ndarray:
    """Decode ``count`` differences of ``bits`` bits each.

    8-bit data packs −1 to 2 from the low bit up, and 16-bit data −3 to 4 from the high bit down.
    """
    if bits == 2:
        codes = np.unpackbits(packed, count=2 * count, bitorder="little").reshape(-1, 2) @ (1, 2)
        return np.where(codes == 3, -1, codes)
    codes = np.unpackbits(packed, count=3 * count).reshape(-1, 3) @ (4, 2, 1)
    return np.where(codes > 4, 4 - codes, codes)

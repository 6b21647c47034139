"""Whether a TIFF file is whole. tifffile only logs that it is not, and goes on."""

from __future__ import annotations

import struct
from pathlib import Path
from typing import Any

from gpurecon.errors import InputError

_BIGTIFF = 43  # its version number
_VALUE_BYTES = {
    3: 2,
    8: 2,
    4: 4,
    9: 4,
    11: 4,
    13: 4,
    5: 8,
    10: 8,
    12: 8,
    16: 8,
    17: 8,
    18: 8,
}  # or 1


def cut_off(path: Path, sign: str) -> InputError:
    return InputError(f"{path}: {sign}; it is cut off or damaged, so copy it again")


def check_page_chain(path: Path) -> None:
    """Follow the pages' headers. Each must lie within the file, and the last must end the chain."""
    size = path.stat().st_size
    with path.open("rb") as file:
        head = file.read(16)
        if head[:2] not in (b"II", b"MM") or len(head) < 16:
            return  # tifffile says what it is
        order = "<" if head[:2] == b"II" else ">"
        is_big = struct.unpack_from(f"{order}H", head, 2)[0] == _BIGTIFF
        count, link, entry = (
            struct.Struct(order + layout)
            for layout in (("Q", "Q", "HHQQ") if is_big else ("H", "I", "HHII"))
        )
        place, seen, tags = link.unpack_from(head, link.size)[0], set[int](), list[bytes]()
        while place and place not in seen:
            seen.add(place)
            file.seek(min(place, size))
            counted = file.read(count.size)
            length = count.unpack(counted)[0] * entry.size if len(counted) == count.size else size
            if place + count.size + length + link.size > size:
                raise cut_off(path, f"it ends before page {len(seen)}")
            tags[1:] = [
                file.read(length)
            ]  # the first page's, whose metadata may lie last, and this
            (place,) = link.unpack(file.read(link.size))
    for _, kind, values, start in entry.iter_unpack(b"".join(tags)):
        length = values * _VALUE_BYTES.get(kind, 1)
        if length > link.size and start + length > size:
            raise cut_off(path, "it ends within its metadata")


def check_pages(path: Path, series: Any) -> None:
    """All planes of a series must be there, with all their data."""
    pages = list(series)
    if missing := sum(page is None for page in pages):
        raise InputError(
            f"{path}: {missing} of its {len(pages)} planes are missing; put all files of the set "
            "in one folder, or if the acquisition was stopped, export the planes that it has"
        )
    for page in pages if series.is_multifile else pages[-1:]:
        end = max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True)))
        if end > page.parent.filehandle.size:
            raise cut_off(Path(page.parent.filehandle.path), "it ends within a plane")

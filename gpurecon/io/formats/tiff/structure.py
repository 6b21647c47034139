"""Checks that a TIFF file is whole. tifffile only logs that it is not, and goes on."""

from __future__ import annotations

import struct
from pathlib import Path
from typing import Any

from gpurecon.errors import InputError

_BIGTIFF = 43  # its version number
# The bytes in one value, by the code of a tag's type. The other types have one byte.
_VALUE_BYTES = {
    **dict.fromkeys([3, 8], 2),
    **dict.fromkeys([4, 9, 11, 13], 4),
    **dict.fromkeys([5, 10, 12, 16, 17, 18], 8),
}


def cut_off(path: Path, sign: str) -> InputError:
    """Return the error for a truncated file, with the ``sign`` that shows it."""
    return InputError(f"{path}: {sign}; it is cut off or damaged, so copy it again")


def check_page_chain(path: Path) -> None:
    """Raise `InputError` if a page's header, or the first or last page's metadata, is cut off.

    A header is a count of tags, the tags, and a link: the offset of the next header, or 0.
    """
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
        offset = link.unpack_from(head, link.size)[0]
        seen: set[int] = set()
        tags: list[bytes] = []  # of the first page, whose metadata may lie last, and of the latest
        while offset and offset not in seen:
            seen.add(offset)
            file.seek(min(offset, size))
            counted = file.read(count.size)
            length = count.unpack(counted)[0] * entry.size if len(counted) == count.size else size
            if offset + count.size + length + link.size > size:
                raise cut_off(path, f"it ends before page {len(seen)}")
            tags[1:] = [file.read(length)]
            (offset,) = link.unpack(file.read(link.size))
    for _, kind, values, start in entry.iter_unpack(b"".join(tags)):
        length = values * _VALUE_BYTES.get(kind, 1)
        is_stored_apart = length > link.size  # short values lie in the tag itself
        if is_stored_apart and start + length > size:
            raise cut_off(path, "it ends within its metadata")


def check_pages(path: Path, series: Any) -> None:
    """Raise `InputError` unless all planes of a series are there, with all their data."""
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

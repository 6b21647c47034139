"""Text as editors and spreadsheets save it, on any system and in any locale."""

from __future__ import annotations

import codecs
import logging
from pathlib import Path

from gpurecon.errors import InputError
from gpurecon.io.atomic import PathLike, os_errors_explained

logger = logging.getLogger(__name__)

LARGEST_TEXT_BYTES = 8 << 30  # more would not be parsed within memory
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# No-break spaces, the minus sign and invisible characters, which break the parsing of numbers.
_LOOK_ALIKES = {"\xa0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": "", "\u200b": ""}


def read_text(path: PathLike, *, words_matter: bool = False) -> str:
    """Return a file's text with ``\\n`` line ends.

    A file that is not Unicode is read as Windows-1252. Digits are the same in every code page, so
    that guess is only reported if ``words_matter``.
    """
    raw = read_bytes(path)
    encoding = _encoding(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise InputError(f"{path}: broken {encoding} text; save it as UTF-8") from error
        text = raw.decode("utf-8", "replace")
        # A few bad bytes among valid UTF-8 are damage. If half are bad, it is another encoding.
        non_ascii_count = sum(not letter.isascii() for letter in text)
        if 2 * text.count("\ufffd") >= non_ascii_count:
            text = raw.decode("cp1252", "replace")
        if words_matter:
            logger.warning("%s: not UTF-8, so letters may be misread; save it as UTF-8", path)
    text = text.rstrip("\x1a\0")  # the end-of-file mark of DOS, and padding
    if "\0" in text:
        raise InputError(f"{path}: not a text file; check that this is the right file")
    if not text.isascii():
        for odd, plain in _LOOK_ALIKES.items():
            text = text.replace(odd, plain)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text


def read_bytes(path: PathLike) -> bytes:
    """Return a file's content, or raise `InputError` if it is unreadable or too large."""
    with os_errors_explained(path):
        if Path(path).stat().st_size > LARGEST_TEXT_BYTES:
            raise InputError(f"{path}: over {LARGEST_TEXT_BYTES >> 30} GB; split it")
        return Path(path).read_bytes()


def _encoding(raw: bytes) -> str:
    """Return the encoding that a byte order mark gives, or guess between UTF-32, 16 and 8."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    head = raw[:400]
    # In UTF-32, the highest byte of every letter is zero, and the lowest nearly never is.
    first, last = head[::4], head[3::4]
    if len(raw) % 4 == 0 and any(first) != any(last):
        upper = head[2::4] if any(first) else head[1::4]  # in UTF-16, these would hold letters
        if upper.count(0) > 0.9 * len(upper):
            return "utf-32-le" if any(first) else "utf-32-be"
    # In UTF-16, every other byte of mostly ASCII text is zero.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > 0.4 * len(head) and min(even, odd) < 0.05 * len(head):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"

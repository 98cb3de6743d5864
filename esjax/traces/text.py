"""The one place where a user's file becomes text."""

import codecs
import re
from pathlib import Path

from esjax.arrays.checks import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PACKED = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")


def read_text(path: Path, most_bytes: int) -> str:
    """A file in UTF-8, UTF-16, UTF-32 or else Windows-1252, with its lines ending in \\n."""
    try:
        with open(path, "rb") as file:
            raw = file.read(most_bytes + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot be read: {reason}; check the path") from None
    if len(raw) > most_bytes:
        raise InputError(f"{path}: is larger than the limit of {most_bytes >> 20} MB; shorten it")
    if raw.startswith(_PACKED):
        raise InputError(f"{path}: is a workbook or an archive; save or unpack it as plain text")
    try:
        text = _decode(raw).replace("\ufeff", "").rstrip("\x00\x1a")
    except UnicodeDecodeError:
        text = "\x00"
    if "\x00" in text:
        raise InputError(f"{path}: is not text, or is cut short; save it as UTF-8")
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" * 9 not in text else text.replace("\r", "\n")


def _decode(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    head = raw[:400]
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if head[offset::2].count(0) > len(head) / 3 and not head[1 - offset :: 2].count(0):
            return raw.decode(encoding)
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")

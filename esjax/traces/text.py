"""Decoding a user's bytes into text, for scenarios and measured files alike."""

import codecs
import itertools
import re
from typing import NamedTuple

from esjax.arrays.checks import InputError
from esjax.extras import require

WESTERN = "cp1252"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The detector may choose only among these. On a few words it would often pick an obscure one.
_CODE_PAGES = ["cp932", "gb18030", "cp949", "cp950", "euc_jp", *(f"cp125{i}" for i in range(8))]
_WESTERN_RUN = re.compile(
    r"(?<=[A-Za-z])([ß-ÿœ]{1,2}|[À-ÞŒ]{1,2}(?![a-z]))|([À-ÿŒœ]|[ß-ÿ]{2})(?=[A-Za-z])|à|[°µ\xa0]"
    r"|[\u2013\u2014\u2019]|(?<![a-z])[²³º]|[²³º](?![a-z])|[€£§±\xd7·…\u2018“”«»©®½]"
)


class DecodedText(NamedTuple):
    """A file's text, and the encoding that was guessed for it."""

    content: str  # its lines end in \n
    guess: str | None  # the code page, if nothing declared one


def decode(raw: bytes, encoding: str | None = None, holds: str = "") -> DecodedText:
    """Decodes with the given encoding, or else as Unicode, or else with the likeliest code page.

    `holds` is a name that the user expects in the text. Code pages that yield it are preferred.
    """
    guess = None
    try:
        content = raw.decode(encoding or _unicode(raw))
    except LookupError:
        raise InputError(
            f"encoding: {encoding!r} is unknown; give one such as 'cp932' or 'cp1251'"
        ) from None
    except ValueError as error:
        if encoding:
            raise InputError(f"encoding: is wrong, since {error}; give another") from None
        content = "\x00"
        if b"\x00" not in raw.rstrip(b"\x00"):
            guess = _code_page(raw, holds)
            content = raw.decode(guess, errors="replace")
    content = content.replace("\ufeff", "").rstrip("\x00\x1a")
    if "\x00" in content:
        raise InputError("is not text, or is cut short; save it as UTF-8")
    line_end = r"\r+\n|\r" if "\r" * 9 not in content else r"\r"
    return DecodedText(re.sub(line_end, "\n", content), guess)


def is_western(text: str) -> bool:
    """Whether a text reads well as Windows-1252.

    It does if each character outside ASCII is an accent in a Latin word, or a common sign.
    """
    if re.search(r"[^\x00-\x7f\xa0]{3}", text):
        return False
    return _WESTERN_RUN.sub("", text).isascii()


def _unicode(raw: bytes) -> str:
    """Which Unicode encoding the bytes are in, from a byte order mark or from their zero bytes."""
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    head = raw[:400]
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if head[offset::2].count(0) > len(head) / 3 and not head[1 - offset :: 2].count(0):
            return encoding
    return "utf-8"


def _code_page(raw: bytes, holds: str) -> str:
    # Show the detector only the lines that are not ASCII. Rows of digits would outweigh them.
    telling = (line[:2000] for line in raw.splitlines() if not line.isascii())
    sample = b"\n".join(itertools.islice(telling, 100))
    if is_western(sample.decode(WESTERN, errors="replace")):  # too little for the detector
        return WESTERN
    detector = require("charset_normalizer", "traces")
    pages = [x for x in _CODE_PAGES if holds in sample.decode(x, errors="replace")] or _CODE_PAGES
    best = detector.from_bytes(sample, cp_isolation=pages).best()
    likely = best.could_be_from_charset if best else pages
    return WESTERN if WESTERN in likely else likely[0]

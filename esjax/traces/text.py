"""Decoding a user's bytes into text, for scenarios and measured files alike."""

import contextlib
import re

from esjax.arrays.checks import InputError

WESTERN = "cp1252"
_UNICODE = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]
# The detector may choose only among these. On a few words it would often pick an obscure one.
_CODE_PAGES = ["cp932", "gb18030", "cp949", "cp950", "euc_jp", *(f"cp125{i}" for i in range(8))]


def decode(raw: bytes, encoding: str | None = None, holds: str = "") -> tuple[str, str | None]:
    """The text, with lines that end in \\n, and its code page if that had to be guessed.

    `holds` is a name that the user expects in the text. Code pages that yield it are preferred.
    """
    found = encoding or _likeliest(raw, holds)
    try:
        content = raw.decode(found, "strict" if encoding else "replace")
    except LookupError:
        raise InputError(f"encoding: {encoding!r} is unknown; give one such as 'cp932'") from None
    except ValueError as error:
        raise InputError(f"encoding: is wrong, since {error}; give another") from None
    content = content.replace("\ufeff", "").rstrip("\x00\x1a")
    if "\x00" in content:
        raise InputError("is not text, or is cut short; save it as UTF-8")
    guess = found if not encoding and found in _CODE_PAGES else None
    return re.sub(r"\r{1,8}\n|\r", "\n", content), guess


def _likeliest(raw: bytes, holds: str) -> str:
    import charset_normalizer

    if b"\x00" in raw.rstrip(b"\x00"):
        sample, choices = raw, _UNICODE
    else:
        with contextlib.suppress(UnicodeDecodeError):
            raw.decode("utf_8")
            return "utf_8"
        # Rows of digits would outweigh the few words that tell the code pages apart. And to the
        # detector, a sign such as "°C" is noise unless it stands among words.
        telling = [word for word in re.findall(rb"[\x40-\xff/]+", raw) if not word.isascii()]
        sample = b" ".join([b"time", *telling[:300], b"value"])
        choices = [x for x in _CODE_PAGES if holds.encode(x, "replace") in raw] or _CODE_PAGES
    matches = charset_normalizer.from_bytes(sample, cp_isolation=choices, threshold=0.15)
    likely = [name for match in matches for name in match.could_be_from_charset] or choices
    # A lone "W/m²" or "°C" is sound Japanese or Korean too, and the detector ranks those first.
    return WESTERN if WESTERN in likely else likely[0]

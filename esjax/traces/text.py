"""From a user's file to its text, for scenarios and measured files alike: unpacking, decoding."""

import contextlib
import gzip
import io
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import IO

from esjax.arrays.checks import InputError

ZIP = b"PK\x03\x04"
_GZIP = b"\x1f\x8b"
_MOST_LAYERS = 3
_UNREAD = "which esjax does not read; save or unpack it as plain text"
_UNREAD_FORMATS = {  # each with a pattern for the first bytes of such a file
    "an xls workbook": rb"\xd0\xcf\x11\xe0",
    "an OpenDocument (ods) workbook": rb"PK\x03\x04.{26}mimetypeapplication/vnd\.oasis",
    "a bzip2 (bz2) archive": rb"BZh\d1AY",
    "an xz archive": rb"\xfd7zXZ",
    "a 7z archive": rb"7z\xbc\xaf",
    "a RAR archive": rb"Rar!\x1a",
    "a Zstandard (zst) archive": rb"\x28\xb5\x2f\xfd",
    "a tar archive": rb".{257}ustar[\x00 ]",
    "an HDF5 or netCDF file": rb"\x89HDF|CDF[\x01\x02\x05]",
    "a GRIB file": rb"GRIB...[\x01\x02]",
    "a MATLAB file": rb"MATLAB \d\.\d MAT",
    "a NumPy (npy) file": rb"\x93NUMPY",
    "an Arrow or Feather file": rb"ARROW1|FEA1",
    "a Python pickle": rb"\x80[\x02-\x05]",
    "an SQLite database": rb"SQLite format",
    "a pcap capture": rb"(\xd4\xc3|\x4d\x3c)\xb2\xa1|\xa1\xb2(\xc3\xd4|\x3c\x4d)|\n\r\r\n.\x00",
    "a PDF document": rb"%PDF-",
    "an image": rb"\x89PNG|\xff\xd8\xff",
    "an HTML page": rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype html|html|table)",
    "an XML document": rb"(\xef\xbb\xbf)?\s*<(\?xml|\w+[^<>]*>\s*<)",
}
_UNREAD_MEMBERS = {"word/document.xml": "a Word document", "xl/workbook.bin": "an xlsb workbook"}
_FOLDER_OR_HIDDEN = re.compile(r"/$|(^|/)(\.|__MACOSX)")  # "data/" or "data/.DS_Store"

WESTERN = "cp1252"
# The detector chooses among these, since on a few words it would often pick an obscure one. kz1048
# stands in for cp1251: it has the same Russian letters, and is not mistaken for Western text.
_CODE_PAGES = [WESTERN, "kz1048", "cp932"]
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", *_CODE_PAGES]


def decode(raw: bytes, encoding: str | None = None) -> tuple[str, str | None]:
    """The text, with lines that end in \\n, and its code page if that had to be guessed."""
    from charset_normalizer import from_bytes

    guess = None
    if not encoding:
        # The detector judges words, and takes a lone "°C" among digits for Japanese. So it is shown
        # words in place of each of the first numbers.
        sample = re.sub(rb"(\d\d)+", b" it is a number ", raw, count=100)
        match = from_bytes(
            sample,
            steps=1,
            chunk_size=192,
            threshold=0.5,
            language_threshold=0,
            cp_isolation=_ENCODINGS,
        ).best()
        if match is None:
            raise InputError("is not text in a known encoding; save it as UTF-8")
        encoding = match.encoding
        guess = encoding if encoding in _CODE_PAGES else None
    try:
        content = raw.decode(encoding).replace("\ufeff", "").rstrip("\x00\x1a")  # DOS ends with ^Z
    except LookupError:
        raise InputError(f"encoding: {encoding!r} is unknown; give one such as 'cp932'") from None
    except ValueError as error:
        raise InputError(f"encoding: is wrong, since {error}; give another") from None
    if "\x00" in content:
        raise InputError("is not text, or is cut short; save it as UTF-8")
    return re.sub(r"\r{1,8}\n|\r", "\n", content), guess


def read_bytes(path: Path, most: int) -> bytes:
    """A file's bytes, at most `most`, unpacked if it is gzip or zip. An xlsx file stays packed."""
    try:
        with open(path, "rb") as file:
            raw = file.read(most + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot be read: {reason}; check the path") from None
    for _ in range(_MOST_LAYERS + 1):
        check_size(len(raw), most)
        for name, mark in _UNREAD_FORMATS.items():
            if re.match(mark, raw[:1000], re.DOTALL):
                raise InputError(f"is {name}, {_UNREAD}")
        what = "gzip archive" if raw.startswith(_GZIP) else "zip archive or workbook"
        with refusing_damage(f"a {what} that cannot be unpacked"):
            member = _packed(raw, most)
            if member is None:
                return raw
            raw = member.read(most + 1)
    raise InputError(f"holds archives more than {_MOST_LAYERS} deep; unpack it")


@contextlib.contextmanager
def refusing_damage(what: str) -> Iterator[None]:
    """Turns a library's error on a damaged file into an `InputError`.

    The libraries for archives, workbooks and JSON raise errors of nearly any class.
    """
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:200]
        raise InputError(f"is {what}: {reason}; save or download it again") from None


def check_size(size: int, most: int) -> None:
    """Refuses a file that has more than `most` bytes."""
    if size > most:
        raise InputError(f"is larger than the limit of {most >> 20} MB, unpacked; shorten it")


def _packed(raw: bytes, most: int) -> IO[bytes] | gzip.GzipFile | None:
    """The one file in an archive, opened, or None if there is nothing to unpack."""
    if raw.startswith(_GZIP):
        return gzip.open(io.BytesIO(raw))
    if not raw.startswith(ZIP):
        return None
    archive = zipfile.ZipFile(io.BytesIO(raw))
    names = [name for name in archive.namelist() if not _FOLDER_OR_HIDDEN.search(name)]
    if "xl/workbook.xml" in names:
        check_size(sum(member.file_size for member in archive.infolist()), most)
        return None
    for name in _UNREAD_MEMBERS.keys() & names:
        raise InputError(f"is {_UNREAD_MEMBERS[name]}, {_UNREAD}")
    notes = r"(?i)read.?me|licen[cs]e|metadat"
    names = [name for name in names if not re.match(notes, PurePosixPath(name).name)] or names
    if len(names) != 1:
        listing = ", ".join(names)[:200]
        raise InputError(f"is a zip archive of {len(names)} files ({listing}); unpack one of them")
    return archive.open(names[0])

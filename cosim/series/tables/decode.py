"""From a path to text. It limits the size, unpacks an archive, finds the encoding, and unifies line ends."""

import codecs
import contextlib
import gzip
import io
import os
import zipfile
import zlib
from pathlib import Path

from cosim.errors import InputError, InputIssue, suggest

MAX_FILE_BYTES = 1_000_000_000
ARCHIVE_ERRORS = (OSError, EOFError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error)

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (*(f"cp{number}" for number in (*range(1250, 1259), 850, 874, 932, 936, 949, 950)), "mac_roman")
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype"}


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """The contents of a file, unpacked if it is a gzip file or a zip archive of one file."""
    file, name = Path(path), str(path)
    try:
        if not file.exists():
            nearby = [other.name for other in file.parent.glob("*")]
            remedy = suggest(file.name, nearby) if nearby else "Check the path"
            raise InputError(InputIssue("there is no such file", remedy, name))
        if not file.is_file():
            problem = "this is not a file"
            raise InputError(InputIssue(problem, "Give the path of a file, not of a folder or device", name))
        _check_size(file.stat().st_size, name)
        data = file.read_bytes()
    except InputError:
        raise
    except (OSError, ValueError) as error:
        problem = f"the file cannot be read ({error})"
        raise InputError(InputIssue(problem, "Check the path and its rights", name)) from None
    try:
        data = _unpacked(data, name)
    except InputError:
        raise
    except ARCHIVE_ERRORS as error:
        raise InputError(InputIssue(f"the file is damaged ({error})", "Download or save it again", name)) from None
    if not data:
        raise InputError(InputIssue("the file is empty", "Download or save it again", name))
    return data


def decode(data: bytes, name: str = "", encoding: str | None = None) -> str:
    """Text without a byte-order mark, its lines ending in a line feed."""
    encoding = next((marked for mark, marked in _MARKS if data.startswith(mark)), encoding)
    try:
        text = data.decode(encoding) if encoding else _decode_unmarked(data)
    except (UnicodeError, LookupError):
        problem = f"the file is not {encoding or 'readable'} text"
        raise InputError(InputIssue(problem, "Save it as UTF-8, or set `encoding`", name)) from None
    text = text.rstrip("\0\x1a").replace("\ufeff", "")
    if "\0" in text:
        raise InputError(InputIssue("this is not a text file", "Save it as text in UTF-8", name))
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def misspellings(name: str) -> list[str]:
    """How `decode` shows a name that was saved in a code page which the file does not declare."""
    spellings = []
    for code_page in () if name.isascii() else _CODE_PAGES:
        with contextlib.suppress(UnicodeError):
            spellings.append(name.encode(code_page).decode("cp1252", errors="replace"))
    return spellings


def _decode_unmarked(data: bytes) -> str:
    head = data[:4096]
    even_zeros, odd_zeros = head[::2].count(0), head[1::2].count(0)
    if max(even_zeros, odd_zeros) > len(head) / 4:
        return data.decode("utf-16-be" if even_zeros > odd_zeros else "utf-16-le")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Digits and separators are the same in every Windows code page, so a wrong one can only garble names.
        return data.decode("cp1252", errors="replace")


def _unpacked(data: bytes, name: str) -> bytes:
    if data.startswith(b"\x1f\x8b"):
        with gzip.open(io.BytesIO(data)) as stream:
            data = stream.read(MAX_FILE_BYTES + 1)
        _check_size(len(data), name)
    if not data.startswith(b"PK\x03\x04"):
        return data
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        _check_size(sum(member.file_size for member in archive.infolist()), name)
        if _WORKBOOK_PARTS & set(archive.namelist()):
            return data
        files = [member for member in archive.namelist() if not member.endswith("/") and "__MACOSX" not in member]
        if len(files) != 1:
            problem = f"the archive holds {len(files)} files"
            raise InputError(InputIssue(problem, "Unpack it and name one of them", name))
        return archive.read(files[0])


def _check_size(size: int, name: str) -> None:
    if size > MAX_FILE_BYTES:
        problem = f"the file holds more than the limit of {MAX_FILE_BYTES:,} bytes"
        raise InputError(InputIssue(problem, "Keep only the part that is needed", name))

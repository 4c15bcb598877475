"""The bytes of a log, out of any archives around it, and those bytes as text."""

import bz2
import gzip
import io
import lzma
import re
import sys
import tarfile
import unicodedata
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from streamopt.errors import InputError
from streamopt.text import encoding_of
from streamopt.tuning.logs.limits import MAX_BYTES, check_size

_PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_CLUTTER = re.compile(r"(^|/)(__MACOSX|\.[^/.]|~\$|readme|licen[cs]e|thumbs\.db)|\.(md|pdf|png|jpe?g|docx?)$", re.I)
_NOTES = re.compile(r"\.(txt|json|xml|ini|ya?ml|html?)$", re.I)


@contextmanager
def opening(kind: str) -> Iterator[None]:
    """Report a library's failure on a damaged file, which may be an exception of any type."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"The file is a damaged or locked {kind} ({error}). Save the log as CSV.") from None


def unpacked(path: Path) -> bytes:
    """A file's content, or standard input's for `-`. A workbook stays as it is."""
    try:
        if str(path) == "-":
            raw = _bounded(sys.stdin.buffer)
        else:
            with path.open("rb") as file:
                raw = _bounded(file)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    with opening("archive"):
        for _ in range(4):
            raw = _inside(raw)
    return raw


def _bounded(stream: Any) -> bytes:
    raw: bytes = stream.read(MAX_BYTES + 1)
    check_size(size=len(raw))
    return raw


def _inside(raw: bytes) -> bytes:
    for magic, packer in _PACKERS.items():
        if raw.startswith(magic):
            return _bounded(packer.open(io.BytesIO(raw)))
    if raw[257:262] == b"ustar":
        with tarfile.open(fileobj=io.BytesIO(raw)) as tar:
            return _bounded(tar.extractfile(_the_log([x.name for x in tar if x.isfile()])))
    if raw.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(io.BytesIO(raw))
        if not {"[Content_Types].xml", "content.xml"} & set(archive.namelist()):
            return _bounded(archive.open(_the_log([x.filename for x in archive.infolist() if not x.is_dir()])))
        check_size(size=sum(x.file_size for x in archive.infolist()))
    return raw


def _the_log(names: list[str]) -> str:
    names = [name for name in names if not _CLUTTER.search(name)]
    names = [name for name in names if not _NOTES.search(name)] or names
    if len(names) != 1:
        raise InputError(f"The archive holds {', '.join(names[:10]) or 'no log'}. Unpack it, and give one log.")
    return names[0]


def text_lines(raw: bytes, encoding: str | None) -> list[str]:
    try:
        text = raw.decode(encoding or encoding_of(raw))
    except LookupError:
        raise InputError(f"--encoding {encoding!r} is unknown. Give one such as utf-8, cp1251 or shift_jis.") from None
    except UnicodeError:
        if encoding:
            raise InputError(f"The log is not {encoding} text. Give another --encoding, or none.") from None
        text = raw.decode("cp1252", errors="replace")  # digits are the same in every code page; names may be garbled
    check_size(rows=max(text.count("\n"), text.count("\r")))
    text = re.sub(r"[\ufeff\u200b\u200e\u200f\x00\x1a]+|\x1b\[[\d;]*m", "", text)
    text = re.sub("[０-９．－]+", lambda wide: unicodedata.normalize("NFKC", wide[0]), text)
    return re.sub(r"\r+\n?", "\n", text).split("\n")

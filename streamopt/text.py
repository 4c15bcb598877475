"""The text files that users give us, as they save them: UTF-8, UTF-16 or UTF-32, with any line ends."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from streamopt.errors import InputError

MAX_BYTES = 10_000_000


def encoding_of(raw: bytes) -> str:
    """By the byte order mark, or else by the zeros that UTF-16 has beside Latin letters."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if 4 * raw[:400].count(0) > len(raw[:400]):
        return "utf-16-le" if raw[0] else "utf-16-be"
    return "utf-8"


def read_text(path: Path | str, name: str, *, toml: bool = False) -> str:
    """Errors call the file `name`. In `toml`, an unknown code page does no harm if only comments show it."""
    try:
        with Path(path).open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {name}: {getattr(error, 'strerror', error)}. Check its path.") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"Cannot read {name}: it has over {MAX_BYTES / 1e6:g} MB. Check its path.")
    text = re.sub(r"\r+\n?", "\n", raw.decode(encoding_of(raw), errors="replace").lstrip("\ufeff"))
    if "\ufffd" in text and not (toml and _only_in_comments(text)):
        raise InputError(f"Cannot read {name}: it is not UTF-8 or UTF-16 text. Save it as UTF-8.")
    return text


def _only_in_comments(text: str) -> bool:
    try:
        return "\ufffd" not in repr(parse_toml(text))
    except (ValueError, RecursionError):
        return False


def parse_toml(text: str) -> dict[str, Any]:
    try:
        _check_integers(keys := tomllib.loads(text))
    except (ValueError, RecursionError) as error:
        raise InputError(f"This is not valid TOML: {error}.") from None
    return keys


def _check_integers(value: Any, key: str = "") -> None:
    """`tomllib` takes integers of any size, which may be too large even for a float."""
    if isinstance(value, dict | list):
        for name, inner in value.items() if isinstance(value, dict) else ((key, item) for item in value):
            _check_integers(inner, name)
    elif isinstance(value, int) and value.bit_length() > 128:
        raise ValueError(f"{key} has too many digits")


def import_fault(error: BaseException) -> str:
    """Why a user's code failed to load. Python reads that itself, and is obscure about a file in another encoding."""
    if isinstance(error, SyntaxError | ValueError) and re.search(
        r"^source code.*null bytes|unicode error.*utf-8|^Non-UTF-8", str(error)
    ):
        return "SyntaxError: Python reads only UTF-8, so save the file as UTF-8"
    return f"{type(error).__name__}: {error}"

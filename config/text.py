"""Reading a text file however it was saved."""

import json
import re
import unicodedata
import warnings
from pathlib import Path

from chargectl.config.errors import InputError

MAX_FILE_BYTES = 16 << 20


class InputWarning(UserWarning):
    """A file was read under an assumption that the user should know of."""


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        cure = "Check the name and permissions."
        if re.search(r"[\\\b\t\n\f\r]", str(path)):
            cure = "Write / between folders: in double quotes, a backslash starts an escape such as \\t."
        raise InputError(f"{path}: cannot be read ({cause}). {cure}") from None
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"{path}: is over the limit of {MAX_FILE_BYTES >> 20} MB. Is it the right file?")
    return data


def read_text(path: Path, encoding: str | None = None) -> str:
    """The file's text, with plain newlines."""
    import chardet  # A stop that a daemon answers reads no file, and need not wait for this.

    data = read_bytes(path)
    era = chardet.EncodingEra.MODERN_WEB  # A short table can look like a mainframe's code page.
    if not (found := encoding or chardet.detect(data, encoding_era=era, max_bytes=len(data) + 1)["encoding"]):
        raise InputError(f"{path}: holds binary data, not text. Save it as UTF-8 text.")
    try:
        text = data.decode(found)
    except UnicodeError:
        raise InputError(f"{path}: is not valid {found}. Save it as UTF-8.") from None
    except LookupError:
        raise InputError(f'{path}: there is no encoding "{found}". Try "cp1252" or "utf-8".') from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{path}:{line}: has a NUL character, so it may be damaged. Remove that.")
    if not (encoding or found.lower().startswith(("utf", "ascii"))):
        told = f"{path}: is not UTF-8, so it was read as {found}. If its names look wrong, save it as UTF-8."
        warnings.warn(told, InputWarning, stacklevel=1)
    return unicodedata.normalize("NFC", re.sub(r"\r+\n?", "\n", text).lstrip("\ufeff").rstrip("\x1a"))


def parse_json(path: Path, text: str, *, as_text: bool = False) -> object:
    """With `as_text`, numbers stay as they were typed."""
    hook = str if as_text else None
    try:
        return json.loads(text, parse_int=hook, parse_float=hook, parse_constant=hook)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}:{error.lineno}: is not valid JSON ({error.msg}). Mend that line.") from None
    except (RecursionError, ValueError):
        raise InputError(
            f"{path}: its JSON is nested too deeply, or has a huge number. Simplify it."
        ) from None

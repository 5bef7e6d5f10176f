"""Reading a text file however it was saved."""

import codecs
import re
import unicodedata
import warnings
from pathlib import Path

from chargectl.config.errors import InputError

MAX_FILE_BYTES = 16 << 20
_SNIFFED = 4096  # So many characters are enough to recognise YAML.

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "cp850", "mac_roman"]


class InputWarning(UserWarning):
    """A file was read under an assumption that the user should know of."""


def read_text(path: Path, encoding: str | None = None) -> str:
    """The file's text, with plain newlines."""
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
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path}: is a workbook or an archive, not text. Save it as CSV.")
    encoding = encoding or _marked(data) or _guessed(path, data)
    try:
        text = data.decode(encoding)
    except UnicodeError:
        raise InputError(f"{path}: is not valid {encoding}. Save it as UTF-8.") from None
    except LookupError:
        raise InputError(f'{path}: there is no encoding "{encoding}". Try "cp1252" or "utf-8".') from None
    if "\0" in text:
        raise InputError(f"{path}: holds binary data, not text. Save it as UTF-8 text.")
    return unicodedata.normalize("NFC", re.sub(r"\r+\n?", "\n", text).lstrip("\ufeff").rstrip("\x1a"))


def looks_like_yaml(path: Path, text: str) -> bool:
    lines = [line for line in text[:_SNIFFED].split("\n")[:-1] if line.strip() and not line.startswith("#")]
    shaped = [line for line in lines if re.match(r"---$|\s*- |\s*[\w\"' .-]+:(\s|$)", line)]
    return path.suffix.lower() in (".yml", ".yaml") or (len(shaped) == len(lines) > 1 and ":" in text)


def _marked(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if data.count(0) > len(data) // 4:
        return "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    return None


def _guessed(path: Path, data: bytes) -> str:
    try:
        data.decode()
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    else:
        return "utf-8"
    salvaged = data.decode(errors="replace")
    if len(re.findall(r"[^\0-\x7f\ufffd]", salvaged)) > 2 * salvaged.count("\ufffd"):
        raise InputError(
            f"{path}:{line}: has a stray byte in a file that is otherwise UTF-8. Retype that line."
        )
    # Detectors are unreliable on a few accents among ASCII, which is nearly always Western text.
    encoding = "cp1252"
    if re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", data):
        from charset_normalizer import from_bytes

        match = from_bytes(data, cp_isolation=_CODE_PAGES).best()
        encoding = match.encoding if match else encoding
    sample = data.split(b"\n")[line - 1].decode(encoding, "replace").strip()[:60]
    warnings.warn(
        f'{path}:{line}: is not UTF-8, so it was read as {encoding}: "{sample}". '
        "If that looks wrong, save it as UTF-8.",
        InputWarning,
        stacklevel=1,
    )
    return encoding

"""A testbed file as raw TOML, and where in it each key stands."""

import re
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from chargectl.config.errors import Flaw, InputError, Place
from chargectl.config.text import read_text

EMULATED_COPY = "testbed.sim.toml"  # `ctl sim serve` writes this file.

_FREE_KEYS = ("options", "read_as", "select")  # The user's own keys go under these, and keep their case.
# Strings and comments are matched too, so that nothing inside them is taken for a key.
_RESPELT_ID = re.compile(
    r"""\"[^"\n]*"|'[^'\n]*'|#.*|\b(id|device|board|name)\s*=\s*(0[xob]\w+|\+\d+|\d+_[\d_]+)\b""",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class TomlDocument:
    path: Path
    text: str
    data: dict[str, Any]

    def describe(self, flaw: Flaw) -> str:
        """`file:line: chargers[3] "c3".channel: what is wrong`"""
        line = self._line(flaw.place)
        return f"{self.path}{f':{line}' if line else ''}: {self._label(flaw.place)}: {flaw.text}"

    def respelt_ids(self) -> list[str]:
        """A problem for each id such as 0x6743, which TOML takes for a number and so spells another way."""
        problems = []
        for found in _RESPELT_ID.finditer(self.text):
            if found[1]:
                line = self.text.count("\n", 0, found.start()) + 1
                problems.append(
                    f"{self.path}:{line}: {found[1]}: {found[2]} is a number, so its spelling is lost. "
                    f'Put it in quotes: {found[1]} = "{found[2]}"'
                )
        return problems

    def _label(self, place: Place) -> str:
        label = ""
        node: Any = self.data
        for key in place:
            try:
                node = node[key]
            except (LookupError, TypeError):
                node = None
            label += f"[{key + 1}]" if isinstance(key, int) else f".{key}"
            if isinstance(key, int) and isinstance(node, dict) and "id" in node:
                label += f' "{str(node["id"])[:64]}"'
        return label.lstrip(".")

    def _line(self, place: Place) -> int | None:
        """tomllib keeps no positions, so walk the text: each step finds its key after the last."""
        text = re.sub(r"(?m)^\s*?#.*$", lambda comment: re.sub(r".", " ", comment[0]), self.text)
        start, found = 0, None
        for depth, key in enumerate(place):
            if isinstance(key, str):
                word = re.escape(key)
                pattern = rf"(?m)^[ \t]*\[+[ \t]*(\w+\.)?{word}\s*[\].]|\b{word}\"?\s*="
                match = re.compile(pattern, re.I).search(text, start)
                if not match or (depth and re.search(r"\n\s*\[|\}", text[start + 1 : match.start()])):
                    break
                start = found = match.start()
            else:
                header = rf"(?m)^[ \t]*\[\[[ \t]*(\w+\.)?{re.escape(str(place[depth - 1]))}\s*\]\]"
                entries = list(re.compile(header, re.I).finditer(text, start))
                if not entries and depth == 1:
                    entries = list(re.compile(r"\{").finditer(text, start))
                if key >= len(entries):
                    break
                start = found = entries[key].start()
        return None if found is None else text.count("\n", 0, found) + 1


def read_document(path: Path) -> TomlDocument:
    if not path.exists() and path.name == EMULATED_COPY:
        raise InputError(
            f"{path}: no such testbed file. It is there only while ctl sim serve runs, in that command's "
            "folder. To use your own file again, leave out -c and run: unset CHARGECTL_CONFIG"
        )
    if not path.exists():
        raise InputError(f"{path}: no such testbed file. Name one with -c FILE, or write one with: ctl init")
    return parse_document(path, read_text(path))


def parse_document(path: Path, text: str) -> TomlDocument:
    # Text pasted from a web page may have no-break spaces. They are replaced, except in strings.
    text = re.sub(r"(?m)^[^\"'#\n]*", lambda start: start[0].replace("\xa0", " "), text)
    try:
        return TomlDocument(path, text, _lower_keys(path, tomllib.loads(text)))
    except ValueError as error:
        raise InputError(f"{path}: is not valid TOML: {error}. {_cure(path, text, error)}") from None
    except RecursionError:
        raise InputError(
            f"{path}: is nested too deeply to be a testbed file. Is it the right file?"
        ) from None


def _cure(path: Path, text: str, error: ValueError) -> str:
    if path.suffix.lower() in (".yml", ".yaml"):
        return "It looks like YAML, which is not read. ctl init writes a testbed file to start from."
    where = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(where[1]) - 1] if where else ""
    if re.search(r'"[^"]*\\', line):
        return "In double quotes a backslash starts an escape. Write / between folders, or use single quotes."
    return "Mend that line: text and ids need straight quotes, and numbers a decimal point."


def plain_key(key: str) -> str:
    return key.strip().lower().replace(" ", "_")


def _lower_keys(path: Path, node: Any) -> Any:
    if isinstance(node, list):
        return [_lower_keys(path, item) for item in node]
    if not isinstance(node, dict):
        return node
    lowered = {}
    for key, value in node.items():
        name = plain_key(key)
        if name in lowered:
            raise InputError(f'{path}: "{key}" is given twice, spelt differently. Keep one spelling.')
        lowered[name] = value if name in _FREE_KEYS else _lower_keys(path, value)
    return lowered

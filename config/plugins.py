"""Classes that a testbed file picks by name. Each is imported only when it is picked."""

from dataclasses import dataclass
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from chargectl.config.errors import InputError, suggest
from chargectl.config.folders import anchored


def file_and_class(name: str) -> tuple[str, str] | None:
    """Splits `mine.py:Mine`, or `mine.py` with no class. None if the name does not refer to a file."""
    if name.endswith(".py"):
        return name, ""
    file, _, kind = name.rpartition(":")
    return (file, kind) if file.endswith(".py") else None


def normalised(name: str) -> str:
    """Lowers the case of a plain name. A file's name keeps its case."""
    name = name.strip()
    return name if file_and_class(name) else name.lower()


def located(name: str, folder: Path) -> str:
    """The normalised name, with a file's path resolved against the folder."""
    name = normalised(name)
    return anchored(folder, name) if file_and_class(name) else name


def short_name(name: str) -> str:
    """The name without a file's folder, for use in a title."""
    return Path(name).name if file_and_class(name) else name


@dataclass(frozen=True)
class Plugins:
    """Other packages add to `built_in` through the entry point group `chargectl.<kind>s`."""

    kind: str
    built_in: dict[str, str]
    method: str | None = None  # A class in a user's file must have this method. None rules files out.

    def load(self, name: str) -> Any:
        if name in self.built_in:
            return resolve_name(self.built_in[name])
        if self.method and (named := file_and_class(name)):
            from chargectl.config.plugin_files import load_class

            return load_class(Path(named[0]), named[1], self.method)
        target = self._target(name)
        try:
            return resolve_name(target)
        except Exception as error:
            raise InputError(
                f'The {self.kind} "{name}" ({target}) failed to load: {error!r}. Reinstall its package.'
            ) from None

    def check_name(self, name: str) -> None:
        """Raises InputError for an unknown name, and runs none of a plug-in's code."""
        if name not in self.built_in and not (self.method and file_and_class(name)):
            self._target(name)

    def names(self) -> list[str]:
        return list(self.built_in | self._installed())

    def _installed(self) -> dict[str, str]:
        from importlib.metadata import entry_points  # This import is slow, and seldom needed.

        return {entry.name.lower(): entry.value for entry in entry_points(group=f"chargectl.{self.kind}s")}

    def _target(self, name: str) -> str:
        if target := self._installed().get(name):
            return target
        cure = suggest(name, self.names())
        if self.method and Path(f"{name}.py").is_file():
            cure = f'Did you mean "{name}.py"?'
        elif self.method and not cure.endswith("?"):
            cure += " One in a file is named as mine.py:Mine."
        raise InputError(f'there is no {self.kind} "{name}". {cure}')

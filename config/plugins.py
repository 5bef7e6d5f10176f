"""Classes that a testbed file picks by name. Each is imported only when it is picked."""

from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any

from chargectl.config.errors import InputError, suggest


@dataclass(frozen=True)
class Plugins:
    """Other packages add to `built_in` through the entry point group `chargectl.<kind>s`."""

    kind: str
    built_in: dict[str, str]

    def load(self, name: str) -> Any:
        if name in self.built_in:
            return resolve_name(self.built_in[name])
        target = self._target(name)
        try:
            return resolve_name(target)
        except Exception as error:
            raise InputError(
                f'The {self.kind} "{name}" ({target}) failed to load: {error!r}. Reinstall its package.'
            ) from None

    def _target(self, name: str) -> str:
        from importlib.metadata import entry_points  # slow, and seldom needed

        added = {entry.name.lower(): entry.value for entry in entry_points(group=f"chargectl.{self.kind}s")}
        if name not in added:
            raise InputError(f'there is no {self.kind} "{name}". {suggest(name, [*self.built_in, *added])}')
        return added[name]

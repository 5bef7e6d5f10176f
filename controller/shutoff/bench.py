"""Which bench a testbed file is about, and where that bench keeps things. A bench is its boards."""

import json
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from chargectl.config.errors import InputError
from chargectl.config.folders import inhibit_folders, safety_folder, service_folder
from chargectl.config.load import load_wiring
from chargectl.config.relay_identity import Location, place_of
from chargectl.config.schema import Testbed
from chargectl.controller.shutoff.migration import migrate
from chargectl.drivers.control import board_keys, file_keys
from chargectl.drivers.relays.registry import board_flaws

if TYPE_CHECKING:  # A command that only looks for the record need not import these.
    from chargectl.controller.shutoff.inhibits import Inhibits
    from chargectl.controller.shutoff.wiring import WiringStore
    from chargectl.controller.storage.redis_state import RedisState

_WIRING = ".wiring.json"


class Bench:
    def __init__(self, config: Path, testbed: Testbed | None, problem: InputError | None = None) -> None:
        """`testbed` is None if there is a `problem` with the file. The stored wiring then stands in."""
        self.config, self.testbed, self.problem = config, testbed, problem
        self.folder = safety_folder(config)
        self._others = dict(self._stored_benches())
        self.id = self._identify()  # the name of the first testbed file that it had
        self.stored = self._others.pop(self.id, {})
        self.default_record = self.folder / self.id
        self.wiring_file = self.folder / f"{self.id}{_WIRING}"
        self.restraints_file = self.folder / f"{self.id}.restraints.json"
        self.token_file = self.folder / f"{self.id}.token"
        migrate(self)

    @classmethod
    def of(cls, config: Path, *, even_if_unknown: bool = False) -> Self:
        """Raises InputError if the file's wiring is wrong, and none is stored."""
        try:
            return cls(config, load_wiring(config, lambda testbed: board_flaws(testbed.boards)))
        except InputError as error:
            bench = cls(config, None, error)
            if bench.stored or (even_if_unknown and config.exists()):
                return bench
            raise

    def take_up(self, testbed: Testbed) -> None:
        """Go on as the same bench, with an edited file."""
        self.testbed = testbed
        self.wiring.take_up(list(self.wiring.boards.values()))

    @property
    def name(self) -> str:
        return self.testbed.name if self.testbed else str(self.stored.get("name", "testbed"))

    @property
    def locations(self) -> list[Location]:
        return self.testbed.locations() if self.testbed else list(self.stored.get("locations", ()))

    @property
    def keys(self) -> list[str]:
        """What its daemon claims on this host."""
        return [*file_keys(self.config), *board_keys(self.locations)]

    @property
    def record(self) -> Path:
        """The state folder, which has the record and what was learned."""
        if self.testbed:
            return self.record_of(self.testbed)
        return Path(self.stored.get("record", self.default_record))

    def record_of(self, testbed: Testbed) -> Path:
        """A folder that another bench beside this one has already is not shared with it."""
        wanted = Path(testbed.store.dir or service_folder(self.config) or self.default_record).absolute()
        taken = {other["record"] for other in self._others.values() if self._heir(other)}
        return wanted / self.id if str(wanted) in taken else wanted

    @property
    def uses_redis(self) -> bool:
        return bool(self.testbed.store.redis_url if self.testbed else self.stored.get("uses_redis"))

    def redis(self) -> "RedisState | None":
        """Raises InputError if its settings are wrong, or cannot be read."""
        if self.problem and self.uses_redis:
            raise InputError("its address is in the testbed file, which is broken")
        if not (self.testbed and (store := self.testbed.store).redis_url):
            return None
        from chargectl.controller.storage.redis_state import RedisState

        return RedisState.at(store.redis_url, self.name, store.password_file, store.password_env)

    @cached_property
    def inhibits(self) -> "Inhibits":
        from chargectl.controller.shutoff.inhibits import Inhibits

        return Inhibits(inhibit_folders(self.config), self.id, lambda: self.locations)

    @cached_property
    def wiring(self) -> "WiringStore":
        from chargectl.controller.shutoff.wiring import WiringStore

        return WiringStore(self)

    def _identify(self) -> str:
        """The stored bench that has one of the file's boards, or else the one that the file goes on with.

        A file whose boards are all new has moved them, unless it is a copy and the original is still there.
        """
        name, places = self.config.name, set(map(place_of, self.testbed.locations() if self.testbed else ()))

        def claim(bench: dict[str, Any]) -> tuple[bool, bool]:
            is_its_file = self._heir(bench) == name if self.testbed else name in bench["files"]
            return not places.isdisjoint(map(place_of, bench["locations"])), is_its_file

        claims = {each: claim(bench) for each, bench in self._others.items()}
        return max((each for each in claims if any(claims[each])), key=claims.__getitem__, default=name)

    def _heir(self, bench: dict[str, Any]) -> str | None:
        return next((name for name in bench["files"] if (self.config.parent / name).exists()), None)

    def _stored_benches(self) -> Iterator[tuple[str, dict[str, Any]]]:
        """One that cannot be read is passed over. If it is ours, `WiringStore` says so."""
        with suppress(OSError):
            for path in sorted(self.folder.glob(f"*{_WIRING}")):
                with suppress(OSError, ValueError, LookupError, TypeError):
                    stored = json.loads(path.read_bytes())
                    stored["locations"] = [(str(address), int(unit)) for address, unit in stored["locations"]]
                    stored["files"], stored["record"] = list(map(str, stored["files"])), str(stored["record"])
                    yield path.name.removesuffix(_WIRING), stored

"""One reason to be off: who gave it, which relays it covers, and until when."""

import math
import time
from collections.abc import Mapping
from typing import Annotated, Literal, Self

from pydantic import Field

from chargectl.config.relay_identity import Location, RelayIdentity
from chargectl.config.schema import Testbed
from chargectl.controller.report.status import InhibitStatus
from chargectl.controller.storage.documents import SavedFields
from chargectl.drivers import clock
from chargectl.drivers.callers import Caller

Kind = Literal["stop", "hold"]
ID = r"^[0-9A-Za-z_-]{1,120}$"  # It is part of a file's name.
InhibitId = Annotated[str, Field(pattern=ID)]
Relays = Mapping[str, RelayIdentity | None]  # by the id of each one's charger


class Inhibit(SavedFields):
    """Its fields are its keys on the disk and in Redis. No step of the calendar moves its end."""

    version: Literal[1]
    id: InhibitId
    kind: Kind
    by: str
    by_mqtt: bool
    since: float  # Unix time, which is only shown
    bench: str  # the safety folder and the bench's id there
    boards: list[Location]  # that bench's, by which a copy of its file knows this for its own
    relays: Relays | None  # None for every charger, even one that is added later
    boot: str | None  # The three times below are on the clock of this boot.
    given_at: float
    saved_at: float
    ends_at: float | None

    @property
    def until(self) -> float:
        return math.inf if self.ends_at is None else self.ends_at

    def on_our_clock(self) -> Self:
        """On another host or after a reboot, it goes on for the time that it had left when it was saved."""
        if self.boot and self.boot == clock.boot_id():
            return self
        shift_s = clock.now() - self.saved_at
        times = {key: getattr(self, key) for key in ("given_at", "saved_at", "ends_at")}
        shifted = {key: at + shift_s for key, at in times.items() if at is not None}
        return self.model_copy(update=shifted | {"boot": clock.boot_id()})

    def chargers(self, testbed: Testbed) -> list[int]:
        return list(range(len(testbed.chargers))) if self.relays is None else testbed.find(self.relays)

    def may_be_ended_by(self, caller: Caller) -> bool:
        """No command ends what came after it, and no program ends a person's."""
        return self.given_at <= caller.asked_at and (self.by_mqtt or caller.role != "mqtt")

    def makes_needless(self, other: "Inhibit") -> bool:
        """Whether this covers as much for as long, and is no easier to end."""
        covers = self.relays is None or self.relays == other.relays
        return (
            covers and (self.kind, self.by_mqtt) == (other.kind, other.by_mqtt) and self.until >= other.until
        )

    def in_words(self) -> str:
        return f"{self.by} at {time.strftime('%Y-%m-%d %H:%M:%S %Z', time.localtime(self.since))}"

    def described(self, testbed: Testbed | None) -> InhibitStatus:
        ids = [testbed.chargers[n].id for n in self.chargers(testbed)] if testbed else list(self.relays or ())
        until = None if self.ends_at is None else round(time.time() + self.ends_at - clock.now(), 2)
        return InhibitStatus(
            id=self.id, kind=self.kind, chargers=ids, by=self.by, since=self.since, until=until
        )

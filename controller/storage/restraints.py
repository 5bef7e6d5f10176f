"""The rests and the back-offs, which outlive a restart. Whatever permits is not stored.

Each is stored as the time that it has left. The time between two runs is taken off only if both are in the
same boot of one host, since no other clock can be trusted to say how long that was.
"""

import json
import math
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import model_validator

from chargectl.config.relay_identity import RelayIdentity
from chargectl.config.schema import Testbed
from chargectl.controller.core.core import Core
from chargectl.controller.core.interlock import Interlock
from chargectl.controller.storage.blobs import DamagedBlob
from chargectl.controller.storage.documents import SavedDocument, SavedFields
from chargectl.controller.storage.files import write_synced
from chargectl.controller.storage.learned import fingerprints
from chargectl.drivers.clock import boot_id


class _Bursts(SavedFields):
    used: int
    fruitless: int
    periods_left: int
    spent: float
    patient_for: int  # periods


class _GivenUp(SavedFields):
    pause: int
    periods_left: int


class SavedRestraints(SavedDocument):
    version: Literal[1, 2, 3]
    boot: str | None
    at: float  # on that boot's clock
    period_left_s: float  # The periods below count from the end of the one that was under way.
    resting_s: dict[str, float | None]  # None for a charger that may have been on
    relays: dict[str, RelayIdentity]  # the relay of each charger in resting_s
    bursts: _Bursts
    layout: int  # a checksum: after any edit that may help it, a sensor that was given up deserves a new try
    given_up: dict[str, _GivenUp]

    @model_validator(mode="before")
    @classmethod
    def _from_earlier_versions(cls, data: Any) -> Any:
        """They had the hold-offs too, which have become inhibits."""
        if not (isinstance(data, dict) and data.get("version") in (1, 2)):
            return data
        data = {key: value for key, value in data.items() if key != "held_off_s"} | {"period_left_s": 0}
        if data["version"] == 1 and isinstance(bursts := data.get("bursts"), dict):
            data |= {"relays": {}, "bursts": bursts | {"spent": bursts.get("used"), "patient_for": 0}}
        return data

    @property
    def restrains(self) -> bool:
        return bool(self.resting_s or self.given_up or self.bursts.spent or self.bursts.fruitless)

    def saved_at(self, now: float) -> float:
        """The latest that these can have been saved, on our clock."""
        return min(self.at, now) if self.boot and self.boot == boot_id() else now


def read_restraints(path: Path, from_redis: bytes | None) -> list[SavedRestraints | None]:
    """The copy in the file and that of Redis, where there is one. None stands for one that is damaged."""
    copies: list[SavedRestraints | None] = []
    try:
        copies.append(SavedRestraints.of(json.loads(path.read_bytes())))
    except FileNotFoundError:
        pass
    except (OSError, ValueError, DamagedBlob):
        copies.append(None)
    try:
        return copies + ([SavedRestraints.unpack(from_redis)] if from_redis else [])
    except DamagedBlob:
        return [*copies, None]


def write_restraints(path: Path, saved: SavedRestraints) -> None:
    """A full disk still takes an empty file, from which the next run assumes the worst."""
    try:
        write_synced(path, saved.model_dump_json()) if saved.restrains else path.unlink(missing_ok=True)
    except OSError:
        with suppress(OSError):
            write_synced(path)


def save_restraints(core: Core, now: float, boundary: float) -> SavedRestraints:
    """`boundary` is when the next period begins."""
    interlock, reachability, bursts = core.interlock, core.reachability, core.interlock.bursts
    ids, sensors, until = core.testbed.charger_ids, core.testbed.sensors, interlock.rests_after_a_restart()
    resting = np.flatnonzero(until > now).tolist()
    relays = core.testbed.relays() if resting else []
    return SavedRestraints(
        version=3,
        boot=boot_id(),
        at=now,
        period_left_s=boundary - now,
        resting_s={ids[n]: until[n] - now if until[n] < np.inf else None for n in resting},
        relays={ids[n]: relay for n in resting if (relay := relays[n])},
        bursts=_Bursts(
            used=bursts.used,
            fruitless=bursts.fruitless,
            periods_left=bursts.next_period - core.period,
            spent=bursts.spent,
            patient_for=bursts.patient_until - core.period,
        ),
        layout=_layout(core.testbed, version=3) if reachability.unreachable.any() or bursts.fruitless else 0,
        given_up={
            sensors[n].id: _GivenUp(
                pause=int(reachability.pause[n]), periods_left=int(reachability.retry_at[n] - core.period)
            )
            for n in np.flatnonzero(reachability.unreachable)
        },
    )


def restore_rests(saved: SavedRestraints, testbed: Testbed, interlock: Interlock, now: float) -> None:
    """The chargers that rest alike are looked up together, since that is slow on a large bench."""
    for left_s in set(saved.resting_s.values()) if testbed.limits.max_on_s else ():
        relays = {name: saved.relays.get(name) for name, each in saved.resting_s.items() if each == left_s}
        until = now + interlock.rest_s if left_s is None else saved.saved_at(now) + left_s
        interlock.rest(np.array(testbed.find(relays), int), until)


def restore_back_offs(
    core: Core, saved: SavedRestraints, now: float, boundary: float, *, retry_all: bool
) -> None:
    """Add these to what the core has, so that the older of two copies loosens nothing.

    The next period begins at `boundary`. If that cuts the stored one short, that one does not count.
    """
    bursts, testbed = core.interlock.bursts, core.testbed
    passed = math.floor((boundary - saved.saved_at(now) - saved.period_left_s) / testbed.control.period_s)
    period_then = core.period - passed
    is_edited = saved.layout and saved.layout != _layout(testbed, saved.version)
    if not is_edited:  # An edit ends the pause, but blind periods that were spent stay spent.
        bursts.used = max(bursts.used, saved.bursts.used)
        bursts.fruitless = max(bursts.fruitless, saved.bursts.fruitless)
        if saved.bursts.fruitless:
            bursts.next_period = max(bursts.next_period, period_then + saved.bursts.periods_left)
    spent, bursts.spent = bursts.spent, min(saved.bursts.spent, bursts.most)
    bursts.earn(passed if bursts.spent and not saved.bursts.used else max(passed, 0))
    bursts.spent = min(max(bursts.spent, spent), bursts.most)
    bursts.patient_until = period_then + saved.bursts.patient_for
    if not (retry_all or is_edited):
        for number, sensor in enumerate(testbed.sensor_ids):
            if entry := saved.given_up.get(sensor):
                core.reachability.wait(number, pause=entry.pause, until=period_then + entry.periods_left)


def assume_the_worst(core: Core, now: float) -> None:
    """Start every rest and the pause in waking, for stored restraints that cannot be read."""
    interlock = core.interlock
    if core.testbed.limits.max_on_s:
        interlock.rest(slice(None), until=now + interlock.rest_s)
    interlock.bursts.spent = interlock.bursts.most
    interlock.bursts.end(core.period)


def _layout(testbed: Testbed, version: int) -> int:
    """A checksum of the settings that bear on charging. That of version 1 covered only where things stand."""
    if version == 1:
        return zlib.crc32(repr(fingerprints(testbed)).encode())
    settings = testbed.model_dump(mode="json", exclude={"mqtt", "http", "store"}, exclude_defaults=True)
    for key in ("chargers", "sensors"):
        settings[key] = sorted(map(json.dumps, settings[key]))  # Their order makes no difference.
    return zlib.crc32(json.dumps(settings).encode())

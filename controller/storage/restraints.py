"""Whatever restrains outlives a restart: holds off, rests, and back-offs. Whatever permits is not stored.

Each is stored as the time that it has left. The time between two runs is taken off only if both are in the
same boot of one host, since no other clock can be trusted to say how long that was.

A hold off or a rest goes to the charger on the same relay, and to the one with the same id. One that finds no
charger on its relay is kept until its time is over, since the charger may be only commented out.
"""

import json
import zlib
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from pydantic import model_validator

from chargectl.config.relay_identity import RelayFinder, RelayIdentity
from chargectl.config.schema import Testbed
from chargectl.controller.core.core import Core
from chargectl.controller.core.events import Hold
from chargectl.controller.core.interlock import Interlock
from chargectl.controller.storage.documents import SavedDocument, SavedFields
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
    version: Literal[1, 2]
    boot: str | None
    at: float  # on that boot's clock
    held_off_s: dict[str, float]
    resting_s: dict[str, float | None]  # None for a charger that may have been on
    relays: dict[str, RelayIdentity]  # the relay of each charger in held_off_s or resting_s
    bursts: _Bursts
    layout: int  # a checksum: after any edit that may help it, a sensor that was given up deserves a new try
    given_up: dict[str, _GivenUp]

    @model_validator(mode="before")
    @classmethod
    def _from_version_1(cls, data: Any) -> Any:
        if not (isinstance(data, dict) and data.get("version") == 1 and isinstance(data.get("bursts"), dict)):
            return data
        bursts = data["bursts"] | {"spent": data["bursts"].get("used"), "patient_for": 0}
        return data | {"relays": {}, "bursts": bursts}

    def away_s(self, now: float) -> float:
        """The time that has surely passed since these were saved."""
        return max(now - self.at, 0) if self.boot and self.boot == boot_id() else 0


class Restraint(NamedTuple):
    """What keeps one relay off, until these times on this run's clock."""

    name: str  # its charger's id, or else something unique that is no id
    relay: RelayIdentity | None
    held_until: float
    resting_until: float  # infinite if the rest has yet to begin

    def lasts(self, now: float) -> bool:
        return max(self.held_until, self.resting_until) > now


def save_restraints(core: Core, now: float, absent: Sequence[Restraint] = ()) -> SavedRestraints:
    """`absent` are the restraints of relays that have no charger in this testbed."""
    interlock, reachability, bursts = core.interlock, core.reachability, core.interlock.bursts
    chargers, sensors = core.testbed.chargers, core.testbed.sensors
    held_until = np.where(interlock.held(now, on=False), interlock.hold_until, -np.inf)
    resting_until, restraints = interlock.rests_after_a_restart(), [r for r in absent if r.lasts(now)]
    if numbers := np.flatnonzero(np.maximum(held_until, resting_until) > now).tolist():
        relays = core.testbed.relays()
        restraints += [Restraint(chargers[n].id, relays[n], held_until[n], resting_until[n]) for n in numbers]
    return SavedRestraints(
        version=2,
        boot=boot_id(),
        at=now,
        held_off_s={r.name: r.held_until - now for r in restraints if r.held_until > now},
        resting_s={
            r.name: r.resting_until - now if r.resting_until < np.inf else None
            for r in restraints
            if r.resting_until > now
        },
        relays={r.name: r.relay for r in restraints if r.relay},
        bursts=_Bursts(
            used=bursts.used,
            fruitless=bursts.fruitless,
            periods_left=bursts.next_period - core.period,
            spent=bursts.spent,
            patient_for=bursts.patient_until - core.period,
        ),
        layout=_layout(core.testbed, version=2) if reachability.unreachable.any() or bursts.fruitless else 0,
        given_up={
            sensors[n].id: _GivenUp(
                pause=int(reachability.pause[n]), periods_left=int(reachability.retry_at[n] - core.period)
            )
            for n in np.flatnonzero(reachability.unreachable)
        },
    )


def _place_restraints(
    saved: SavedRestraints, testbed: Testbed, now: float
) -> tuple[list[tuple[int, Restraint]], list[Restraint]]:
    """Each charger's number with a restraint that is on it, and the restraints of relays with no charger."""
    then, placed, absent = now - saved.away_s(now), list[tuple[int, Restraint]](), list[Restraint]()
    by_id = {name: number for number, name in enumerate(testbed.charger_ids)}
    finder = RelayFinder(testbed.relays())
    for name in saved.held_off_s | saved.resting_s:
        relay, rest_s = saved.relays.get(name), saved.resting_s.get(name, -np.inf)
        held_until = then + saved.held_off_s.get(name, -np.inf)
        restraint = Restraint(name, relay, held_until, np.inf if rest_s is None else then + rest_s)
        namesake, on_relay = by_id.get(name), finder.find(relay) if relay else None
        placed += [(number, restraint) for number in {namesake, on_relay} if number is not None]
        if on_relay is None and namesake is None:
            absent.append(restraint)
        elif on_relay is None and relay:
            absent.append(restraint._replace(name=" ".join(map(str, relay))))
    return placed, absent


def restore_holds_and_rests(
    saved: SavedRestraints,
    testbed: Testbed,
    interlock: Interlock,
    now: float,
    give_hold: Callable[[Hold], object],
) -> list[Restraint]:
    """Returns the restraints of relays that have no charger now, which are to be saved again."""
    placed, absent = _place_restraints(saved, testbed, now)

    def rest_ends(restraint: Restraint) -> float:
        return now + interlock.rest_s if restraint.resting_until == np.inf else restraint.resting_until

    for number, restraint in placed:
        until = restraint.held_until
        if until > now and (interlock.hold_on[number] or until > interlock.hold_until[number]):
            give_hold(Hold(number, on=False, until=until))
        if testbed.limits.max_on_s:
            interlock.rest(number, until=rest_ends(restraint))
    return [restraint._replace(resting_until=rest_ends(restraint)) for restraint in absent]


def restore_back_offs(core: Core, saved: SavedRestraints, now: float, *, whole_round: bool) -> None:
    """`whole_round` is true for `--until-full`, which tries every sensor, even those that were given up."""
    interlock, testbed = core.interlock, core.testbed
    period_then = core.period - int(saved.away_s(now) // testbed.control.period_s)
    bursts = interlock.bursts
    is_edited = saved.layout and saved.layout != _layout(testbed, saved.version)
    if not is_edited:  # An edit ends the pause, but blind periods that were spent stay spent.
        bursts.used, bursts.fruitless = saved.bursts.used, saved.bursts.fruitless
        bursts.next_period = period_then + saved.bursts.periods_left
    bursts.spent, bursts.patient_until = (
        min(saved.bursts.spent, bursts.most),
        period_then + saved.bursts.patient_for,
    )
    bursts.earn(core.period - period_then)
    if not (whole_round or is_edited):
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

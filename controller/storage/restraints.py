"""Whatever restrains outlives a restart: holds off, rests, and back-offs. Whatever permits is not stored.

Each is stored as the time that it has left. The time between two runs is taken off only if both are in the
same boot of one host, since no other clock can be trusted to say how long that was.
"""

import zlib
from typing import Literal

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.controller.core.core import Core
from chargectl.controller.core.events import Hold
from chargectl.controller.storage.documents import Document, Keys
from chargectl.controller.storage.learned import fingerprints
from chargectl.drivers.clock import boot_id


class _Bursts(Keys):
    used: int
    fruitless: int
    periods_left: int


class _GivenUp(Keys):
    pause: int
    periods_left: int


class SavedRestraints(Document):
    version: Literal[1]
    boot: str | None
    at: float  # on that boot's clock
    held_off_s: dict[str, float]
    resting_s: dict[str, float | None]  # None for a charger that may have been on
    bursts: _Bursts
    layout: int  # a checksum: once anything has been moved, a sensor that was given up deserves a new try
    given_up: dict[str, _GivenUp]

    def away_s(self, now: float) -> float:
        """The time that has surely passed since."""
        return max(now - self.at, 0) if self.boot and self.boot == boot_id() else 0


def save_restraints(core: Core, now: float) -> SavedRestraints:
    interlock, progress, bursts = core.interlock, core.progress, core.interlock.bursts
    chargers, sensors = core.testbed.chargers, core.testbed.sensors
    resting_s = interlock.rests_after_a_restart() - now
    return SavedRestraints(
        version=1,
        boot=boot_id(),
        at=now,
        held_off_s={
            chargers[n].id: interlock.hold_until[n] - now
            for n in np.flatnonzero(interlock.held(now, on=False))
        },
        resting_s={
            chargers[n].id: resting_s[n] if resting_s[n] < np.inf else None
            for n in np.flatnonzero(resting_s > 0)
        },
        bursts=_Bursts(
            used=bursts.used, fruitless=bursts.fruitless, periods_left=bursts.next_period - core.period
        ),
        layout=_layout(core.testbed) if progress.unreachable.any() else 0,
        given_up={
            sensors[n].id: _GivenUp(
                pause=int(progress.pause[n]), periods_left=int(progress.retry_at[n] - core.period)
            )
            for n in np.flatnonzero(progress.unreachable)
        },
    )


def restore_restraints(core: Core, saved: SavedRestraints, now: float, *, whole_round: bool) -> None:
    """A `whole_round` was asked for by hand, so it tries every sensor."""
    interlock, testbed = core.interlock, core.testbed
    away_s = saved.away_s(now)
    then, period_then = now - away_s, core.period - int(away_s // testbed.control.period_s)
    for number, charger in enumerate(testbed.charger_ids):
        until = then + saved.held_off_s.get(charger, -np.inf)
        if until > now and (interlock.hold_on[number] or until > interlock.hold_until[number]):
            core.handle(Hold(number, on=False, until=until))
        if testbed.limits.max_on_s and charger in saved.resting_s:
            left_s = saved.resting_s[charger]
            interlock.rest(number, until=now + interlock.rest_s if left_s is None else then + left_s)
    bursts = interlock.bursts
    bursts.used, bursts.fruitless = saved.bursts.used, saved.bursts.fruitless
    bursts.next_period = period_then + saved.bursts.periods_left
    if saved.given_up and not whole_round and saved.layout == _layout(testbed):
        for number, sensor in enumerate(testbed.sensor_ids):
            if entry := saved.given_up.get(sensor):
                core.progress.wait(number, pause=entry.pause, until=period_then + entry.periods_left)


def assume_the_worst(core: Core, now: float) -> None:
    """For restraints that are there but cannot be read."""
    interlock = core.interlock
    if core.testbed.limits.max_on_s:
        interlock.rest(slice(None), until=now + interlock.rest_s)
    interlock.bursts.end(core.period)


def _layout(testbed: Testbed) -> int:
    return zlib.crc32(repr(fingerprints(testbed)).encode())

"""`chargectl.Controller`: the daemon's own core and policy, stepped by the caller's clock."""

import json
import math
import os
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from numbers import Real
from operator import attrgetter
from typing import Any, Self

import numpy as np

from chargectl.config.errors import InputError, suggest
from chargectl.config.schema import Goal, ModelName, Testbed
from chargectl.controller.core.core import Core
from chargectl.controller.core.events import (
    Closing,
    Conditions,
    Hold,
    PeriodBegan,
    PlanningBegan,
    Reading,
    ReadingsHeard,
)
from chargectl.controller.core.interlock import Reason
from chargectl.controller.daemon.fault_log import PresentFaults
from chargectl.controller.daemon.intake import Intake
from chargectl.controller.library.arguments import PlannerChoice, set_up, whole_number
from chargectl.controller.planners.problem import Deadline
from chargectl.controller.policy.goals import make_policy
from chargectl.controller.policy.policy import PlanRequest, Policy
from chargectl.controller.report.build_status import describe
from chargectl.controller.report.fault_kinds import fault_lines
from chargectl.controller.report.faults import core_faults
from chargectl.controller.report.set_names import SetNames
from chargectl.controller.report.status import InhibitStatus, Surroundings
from chargectl.controller.shutoff.hold_offs import named_chargers
from chargectl.controller.shutoff.timetable import A_MONDAY, Timetable
from chargectl.drivers.telemetry.sources import OWN_KEYS, energy_topic

_ROUNDING_PERIODS = 1e-6  # times that differ by less are taken to be the same


@dataclass(frozen=True, kw_only=True)
class Period:
    """What to switch on now. It stays on until `off_at_s`, or else until the next period."""

    number: int  # from 1
    on: list[str]  # the chargers' ids
    phase_step: dict[str, int]  # for each charger that is on; 0 for one that has no steps
    off_at_s: float | None  # when everything goes off early, as it does with quiet_s or at off hours


class Controller:
    """Tell it each reading with `hear`, and call `period` every `period_s` for the chargers to switch on.

    It has no clock, broker, board or file. Times are seconds from any start, and relays obey at once.
    """

    def __init__(
        self,
        testbed: Testbed,
        planner: PlannerChoice | None = None,
        *,
        goal: Goal | None = None,
        model: ModelName | None = None,
        budget_s: float | None = None,
        seed: int = 0,
        start: datetime = A_MONDAY,
    ) -> None:
        """The arguments are those of `simulate`. `start` is the local time at `at_s` = 0, for off hours."""
        setup = set_up(testbed, planner, model=model, goal=goal, budget_s=budget_s)
        self._use(
            make_policy(setup.testbed.with_no_end(), whole_number(seed, "seed", 0), setup.make),
            time.perf_counter,
            start,
        )

    @classmethod
    def of_policy(cls, policy: Policy, budget_clock: Callable[[], float], start: datetime) -> Self:
        """For the simulator. `budget_clock` times nothing but the planner's budget."""
        controller = cls.__new__(cls)
        controller._use(policy, budget_clock, start)
        return controller

    def _use(self, policy: Policy, budget_clock: Callable[[], float], start: datetime) -> None:
        if not (isinstance(start, datetime) and 1971 <= start.year < 9000):
            raise InputError(f"start should be a time such as datetime(2027, 1, 4, 8), not {start!r:.60}.")
        self._timetable, self._start_s = Timetable(policy.testbed), start.timestamp()
        self._holds: list[InhibitStatus] = []
        self.policy, self.testbed, self._budget_clock = policy, policy.testbed, budget_clock
        self._numbers = {sensor: number for number, sensor in enumerate(self.testbed.sensor_ids)}
        self._names, self._faults = SetNames(self.testbed), PresentFaults()
        self._rounding_s = _ROUNDING_PERIODS * self.testbed.control.period_s
        self._latest_s = self._began_s = -math.inf  # the latest time given, and the last boundary
        self._message_s = self._planning_s = 0.0
        own_topic_only = self.testbed.model_copy(update={"telemetry": []})
        self._intake = Intake(own_topic_only, lambda: self._message_s, calendar=lambda: self._message_s)
        self._waiting: list[Reading] = []  # heard, and not yet given to the core
        self._off_at_s: float | None = None  # an early off that the core has yet to make
        self.core = self._new_core(0.0)

    def hear(self, sensor: str, *, at_s: float, **reading: Any) -> None:
        """One message from a sensor, with the keys of our own MQTT topic, such as `voltage_v=1.18`."""
        if not isinstance(sensor, str) or sensor not in self._numbers:
            raise InputError(f'There is no sensor "{sensor}". {suggest(str(sensor), self._numbers)}')
        for key in reading.keys() - OWN_KEYS:
            raise InputError(f'A reading has no key "{key}". {suggest(key, OWN_KEYS)}')
        self._message_s = at_s = _seconds(at_s)
        payload = json.dumps({key: _plain(value) for key, value in reading.items()})
        for outcome in self._intake.accept(energy_topic(self.testbed, sensor), payload.encode()):
            if outcome.kind == "bad" or (outcome.kind == "absent" and not outcome.is_wild):
                raise InputError(f'The reading of "{sensor}" cannot be used: {outcome.reason}.')
        self._collect(at_s)

    def hold(self, chargers: str | list[str], *, on: bool, at_s: float, for_s: float) -> None:
        """As `ctl hold`, from the next period on. `chargers` may be "all", and `for_s` = 0 ends a hold."""
        at_s, for_s, numbers = _seconds(at_s), _seconds(for_s), named_chargers(chargers, self.testbed)
        if not 0 <= for_s <= (longest := self.testbed.limits.max_hold_s if on else math.inf):
            raise InputError(f"for_s should be from 0 to {longest:g} s. For a hold-on, that is max_hold_s.")
        self._collect(at_s)
        interlock, ids = self.core.interlock, [self.testbed.chargers[number].id for number in numbers]
        for number in numbers:
            is_longer = for_s and not on and interlock.held(at_s + for_s, on=False)[number]
            if not is_longer:
                self.core.handle(Hold(number, bool(on), at_s + for_s, at_s))
        if not on:
            kept = ([c for c in each["chargers"] if for_s or c not in ids] for each in self._holds)
            self._holds = [
                each | {"chargers": left} for each, left in zip(self._holds, kept, strict=True) if left
            ]
            self._holds = [each for each in self._holds if (each["until"] or 0) > at_s]
            name, until = f"hold-{at_s:g}-{len(self._holds)}", at_s + for_s
            self._holds.append(
                InhibitStatus(id=name, kind="hold", chargers=ids, by="hold()", since=at_s, until=until)
            )

    def period(self, *, at_s: float) -> Period:
        """Begin a period: learn from the readings so far, plan, and say what the limits allow to be on."""
        at_s = _seconds(at_s)
        if at_s <= self._began_s or at_s < self._latest_s - self._rounding_s:
            raise InputError(
                f"A period cannot begin at {at_s:.15g} s, since the time is already {self._latest_s:.15g} s. "
                "Give each period a later time than the last, and a reading only once its time has come."
            )
        self._collect(at_s)
        started, control = self._budget_clock(), self.testbed.control
        deadline = Deadline(self._budget_clock, started + control.budget_s)
        proposal = self.policy.propose(self.learn(at_s), deadline)
        core, relays = self.core, self.core.relays
        core.handle(PeriodBegan(at_s, proposal))
        core.settle(at_s)
        core.journal.clear()
        self._began_s, self._planning_s = at_s, self._budget_clock() - started
        off_at_s = min(
            core.interlock.charge_until, core.interlock.closures.next_start(at_s, relays.commanded)
        )
        self._off_at_s = off_at_s if off_at_s < at_s + control.period_s - self._rounding_s else None
        steps = self._names.steps(relays.commanded, relays.steps.commanded)
        return Period(
            number=core.period, on=list(steps), phase_step=steps, off_at_s=self._off_at_s if steps else None
        )

    def status(self) -> dict[str, Any]:
        """As `ctl status --json` gives it, at the latest time that the controller was given."""
        core, now = self.core.snapshot(), max(self._latest_s, self.core.started_at)
        self._catch_up(core, now)
        self._heed_timetable(core, now)
        self._faults.update(core_faults(core, now) | self._intake.faults(), now)
        surroundings = Surroundings(
            time=now,
            started=max(self._began_s, core.started_at),
            launched=core.started_at,
            run_s=now - core.started_at,
            pid=os.getpid(),
            label=None,
            standby=False,
            stops=[],
            inhibits=[each for each in self._holds if (each["until"] or 0) > now],
            boards=[],
            broker={"address": None, "connected": True},
            faults=self._faults.listed(),
            fault_lines=fault_lines(self._faults.listed()),
            messages=self._intake.counts(),
            late_s=0.0,
            planning_s=round(self._planning_s, 4),
        )
        return {**describe(core, now, surroundings, self._intake.how_heard()), "running": True}

    # The rest is for the simulator.

    def hear_joules(self, readings: Iterable[Reading], now: float) -> None:
        """Readings that need no parsing. The core is brought up to `now` with them."""
        self._waiting += readings
        self._advance(now)

    def learn(self, now: float) -> PlanRequest:
        """Let the policy learn from the readings so far."""
        self._advance(now)
        self._heed_timetable(self.core, now)
        self.core.handle(PlanningBegan(now))
        return self.policy.study(self.core.situation(now))

    def restart(self, now: float) -> None:
        """Forget the readings, as a new run would. What was learned of the room and of consumption stays."""
        earlier, self.core = self.core, self._new_core(now)
        self.core.estimates.consumption.resume(earlier.estimates.consumption.drain_w)
        self.core.period, self._latest_s, self._waiting, self._off_at_s = earlier.period, now, [], None

    def _new_core(self, now: float) -> Core:
        core = Core(self.testbed, self.policy.learning.knowledge, now)
        core.handle(Conditions(stopped=False, connected=True, leader=True))
        core.settle(now)
        return core

    def _heed_timetable(self, core: Core, now: float) -> None:
        if self.testbed.limits.off_hours:
            core.handle(Closing(self._timetable.closures(now, self._start_s + now)))

    def _collect(self, now: float) -> None:
        """Take the readings that messages have given by now. The first time ever given is the start."""
        if self._latest_s == -math.inf:
            self.core = self._new_core(now)
        self._message_s, self._latest_s = now, max(self._latest_s, now)
        while readings := self._intake.take():
            self._waiting += map(Reading._make, readings)

    def _advance(self, now: float) -> None:
        self._catch_up(self.core, now)
        self._waiting = []
        if self._off_at_s is not None and now >= self._off_at_s:
            self._off_at_s = None

    def _catch_up(self, core: Core, now: float) -> None:
        """Give a core the waiting readings, and any early off, in the order of their times."""
        readings, off_at_s = sorted(self._waiting, key=attrgetter("at")), self._off_at_s
        if off_at_s is not None and now >= off_at_s:
            before = [reading for reading in readings if reading.at <= off_at_s + self._rounding_s]
            readings = readings[len(before) :]
            for batch in _batches(before):
                core.handle(batch)
            if (
                off_at_s < core.interlock.charge_until
            ):  # Our caller switches all off, and not just the barred.
                core.interlock.withdraw_plan(Reason.NOT_ASKED)
            core.settle(off_at_s)
        for batch in _batches(readings):
            core.handle(batch)


def _batches(readings: list[Reading]) -> Iterator[ReadingsHeard]:
    """The core takes at most one reading of each sensor at a time."""
    batch: dict[int, Reading] = {}
    for reading in readings:
        if reading.sensor in batch:
            yield ReadingsHeard(list(batch.values()))
            batch = {}
        batch[reading.sensor] = reading
    yield ReadingsHeard(list(batch.values()))


def _plain(value: Any) -> object:
    """For JSON, which knows only Python's own types. What is no real number is refused later."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if value is None or isinstance(value, str):
        return value
    with suppress(TypeError, ValueError, OverflowError):
        if not np.iscomplexobj(value):
            return float(value)
    return f"a {type(value).__name__}"


def _seconds(at_s: object) -> float:
    if isinstance(at_s, Real) and isinstance(seconds := _plain(at_s), float) and math.isfinite(seconds):
        return seconds
    raise InputError(f"at_s should be a number of seconds, not {at_s!r:.60}.")

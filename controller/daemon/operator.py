"""What an operator can ask of the daemon, by whichever way: `ctl`, HTTP or MQTT. For any thread."""

import logging
import threading
from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np

from chargectl.config.errors import InputError, printable, suggest
from chargectl.controller.core.events import Hold
from chargectl.controller.daemon.loop import DEAD_MAN_S, Loop
from chargectl.controller.daemon.past import why_then
from chargectl.controller.report.status import Status
from chargectl.controller.report.why import why
from chargectl.controller.report.words import duration
from chargectl.controller.storage.record import RecordReader

log = logging.getLogger(__name__)

_MOST_STOPS = 16
HISTORY = 120  # periods
_FRESH_S = 0.2  # however many clients ask, the status is worked out no more often


class Operator:
    def __init__(self, loop: Loop) -> None:
        self._loop, self._parts, self.testbed = loop, loop.parts, loop.parts.testbed
        self._cached: tuple[float, Status] | None = None
        self._describing = threading.Lock()
        self._history: deque[tuple[dict[str, Any], Any]] = deque(maxlen=HISTORY)
        self._parts.reporter.listeners.append(self._remember)
        self._parts.mqtt.obey = self.carry_out

    @property
    def alive(self) -> bool:
        return self._parts.clock() - self._loop.passed_at < DEAD_MAN_S

    def answer(self, request: Mapping[str, Any]) -> dict[str, Any]:
        try:
            answer = self.carry_out(request)
        except InputError as error:
            answer = {"error": str(error)}
        return answer | {"standby": bool(self._loop.standby)}

    def carry_out(self, request: Mapping[str, Any]) -> dict[str, Any]:
        by = printable(request.get("by", "ctl"), 80)
        wait = bool(request.get("wait", True))  # for the boards; the network thread must not
        match request.get("command"):
            case "ping":
                return {"alive": self.alive}
            case "status":
                return dict(self.status())
            case "stop":
                return self._stop(by, wait, stored=bool(request.get("stored")))
            case "resume":
                return self._resume(by, wait, stored=bool(request.get("stored")))
            case "hold":
                hold = {key: request.get(key) for key in ("id", "on", "for_s")}
                self._hold(by, *hold.values())
                self._await_pass(wait)
                return hold | {"why": self.why(request["id"], None)} if wait else hold
        raise InputError("There is no such command. Use stop, resume, hold or status.")

    def status(self) -> Status:
        with self._describing:
            cached = self._cached
            if cached is None or self._parts.clock() - cached[0] > _FRESH_S:
                with self._loop.changed:
                    snapshot = self._loop.snapshot()
                cached = self._cached = snapshot.now, snapshot.status()
            return cached[1]

    def why(self, name: str, period: int | None) -> str:
        if period is None:
            return why(self.status(), name)
        return why_then(RecordReader(self._parts.folder), name, period)[1]

    def history(self, sensor: str | None) -> list[dict[str, Any]]:
        """The last periods, with the spread of the sensors' levels and that of one of them."""
        rows, ids = self._history.copy(), self.testbed.sensor_ids
        if sensor not in ids:
            return [row for row, _ in rows]
        number = ids.index(sensor)
        return [row | {"level": _share(levels[number])} for row, levels in rows]

    def _remember(self, status: Status) -> None:
        pairs = np.array(
            [(sensor["energy_mj"], sensor["capacity_mj"] or None) for sensor in status["sensors"]], float
        )
        levels = pairs[:, 0] / pairs[:, 1]
        known = levels[~np.isnan(levels)]
        spread = {
            name: _share(getattr(known, name)()) if len(known) else None for name in ("min", "mean", "max")
        }
        self._history.append(
            ({key: status[key] for key in ("period", "time", "mode", "on")} | spread, levels)
        )

    def _stop(self, by: str, wait: bool, stored: bool) -> dict[str, Any]:
        """`stored` says that the caller has already seen to the state folder."""
        loop, stops, boards = self._loop, self._parts.stops, self._parts.boards
        # With Redis, a stop that is here already may just have been released elsewhere.
        if len(stops.known()) < (_MOST_STOPS if self._parts.lease and not stored else 1):
            stops.stop(by)
        self._parts.wakeups.put(None)
        log.warning("stopped by %s, until: ctl resume", by)
        if not wait:
            return {}
        with loop.changed:
            loop.changed.wait_for(lambda: loop.core.stopped and boards.settled, boards.patience_s)
            self._cached = None
            faults = {board: off.reason for board, off in boards.off_outcomes().items()}
        not_off = {board: fault for board, fault in faults.items() if fault}
        off = [board for board in faults if board not in not_off]
        return {"stopped": True, "stored": not stops.unsaved, "off": off, "not_off": not_off}

    def _resume(self, by: str, wait: bool, stored: bool) -> dict[str, Any]:
        stops = self._parts.stops
        try:
            stops.release(list(stops.unsaved) if stored else stops.known())
        except OSError as error:
            raise InputError(
                f"The stop cannot be released ({error}). Check the state folder's permissions."
            ) from None
        log.info("any stop is released by %s", by)
        self._await_pass(wait)
        return {"stopped": False}

    def _hold(self, by: str, name: object, on: object, seconds: Any) -> None:
        ids, longest, core = self.testbed.charger_ids, self.testbed.limits.max_hold_s, self._loop.core
        if not isinstance(name, str) or not isinstance(on, bool) or type(seconds) not in (int, float):
            raise InputError('A hold should be like {"id": "c1", "on": true, "for_s": 60}.')
        if name not in ids:
            raise InputError(f'There is no charger "{name[:128]}". {suggest(name, ids)}')
        if not 0 <= seconds <= longest:
            raise InputError(
                f"A hold lasts from 0 to {longest:g} s. Ask for less, or raise [limits] max_hold_s."
            )
        with self._loop.changed:
            if not core.leader:
                raise InputError("This daemon does not hold the lease. Ask the one that does.")
            if on and (core.stopped or self._parts.stops.tokens()):
                raise InputError(
                    "A stop is in force, and a hold yields to it. Release it first with: ctl resume"
                )
            now = self._parts.clock()
            core.handle(Hold(ids.index(name), on, until=now + seconds))
            self._loop.keeper.store_restraints(now)
        how = f"held {'on' if on else 'off'} for {duration(seconds)}" if seconds else "no longer held"
        log.info("%s is %s, by %s", name, how, by)

    def _await_pass(self, wait: bool) -> None:
        loop, since = self._loop, self._parts.clock()
        self._parts.wakeups.put(None)
        with loop.changed:
            loop.changed.wait_for(lambda: loop.passed_at >= since and self._parts.boards.settled, 0.25 * wait)
        self._cached = None


def _share(level: float) -> float | None:
    return None if np.isnan(level) else round(float(level), 4)

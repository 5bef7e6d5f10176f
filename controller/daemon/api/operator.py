"""What an operator can ask of the daemon, by whichever way: `ctl`, HTTP or MQTT. For any thread."""

import logging
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent import futures
from contextlib import contextmanager
from itertools import compress
from typing import Any

from chargectl.config.errors import Fault, InputError
from chargectl.controller.core import events
from chargectl.controller.daemon.api.history import History
from chargectl.controller.daemon.api.requests import (
    Forget,
    GetStatus,
    HoldRequest,
    Reload,
    Resume,
    Stop,
    parse_request,
)
from chargectl.controller.daemon.loop import DEAD_MAN_S, Loop
from chargectl.controller.daemon.state.former_boards import FormerBoards
from chargectl.controller.record.past_reasons import why_then
from chargectl.controller.report.status import Status
from chargectl.controller.report.why import why
from chargectl.controller.report.words import duration, some
from chargectl.controller.shutoff.outcomes import off_report
from chargectl.controller.storage.record_reader import RecordReader
from chargectl.drivers.callers import Caller
from chargectl.model.numbers import figure

log = logging.getLogger(__name__)

TOO_LATE = "The daemon was held up, so this came too late and was not done. Ask again."
_HOLD_NOT_STORED = (
    "The hold off is in force, but has not been stored, so it may not outlast this daemon. "
    "Check the space and the permissions of the state folder, or use: ctl stop"
)
_MOST_STOPS = 16  # stops in force at once, so that a flood of them cannot fill the state folder
_STATUS_CACHE_S = 0.2  # however many clients ask, the status is worked out no more often
_STORE_S = 2.0  # the longest that an answer waits for a hold off to reach the disk
_PASS_S = 0.25  # how long an answer waits for a command to show in the status
_RELOAD_S = 5.0  # how long a stop's answer waits for the next loop; then `ctl stop` tries the boards itself


def _log_if_not_stored(storing: futures.Future[bool]) -> None:
    if not storing.result():
        log.warning("%s", _HOLD_NOT_STORED)


class Operator:
    """It answers nothing until `attach` has given it a loop."""

    def __init__(
        self, reload: Callable[[Reload, Caller], dict[str, Any]], look_at_files: Callable[[], bool]
    ) -> None:
        """`look_at_files` checks whether the daemon's files were edited, and returns True if that is news."""
        self._reload, self._look_at_files = reload, look_at_files
        self._describing, self._attached = threading.Lock(), threading.Event()
        self._stops_heard = 0

    def attach(self, loop: Loop, former_boards: FormerBoards | None) -> None:
        """Direct requests to this loop: the first, or the one after a reload."""
        self._loop, self._components, self.testbed = loop, loop.components, loop.components.testbed
        record = None if self._components.dry_run else RecordReader(self._components.folder)
        self._former_boards, self.history = former_boards, History(self.testbed.sensor_ids, record)
        self._cached: tuple[float, Status] | None = None
        self._attached.set()

    def pause(self) -> None:
        """Until `attach`, stops are still taken, and any other change is refused rather than lost."""
        with self._loop.changed:
            self._attached.clear()
            self._loop.changed.notify_all()

    @property
    def alive(self) -> bool:
        return not self._attached.is_set() or self._components.clock() - self._loop.passed_at < DEAD_MAN_S

    def answer(self, message: Mapping[str, Any], caller: Caller) -> dict[str, Any]:
        """Carry out a request from `ctl`. The answer has any error, and whether this daemon is a standby."""
        try:
            answer = self.carry_out(message, caller)
        except (InputError, Fault) as error:
            answer = {"error": str(error), "fault": isinstance(error, Fault)}
        return answer | {"standby": bool(self._loop.standby)}

    def carry_out(self, message: Mapping[str, Any], caller: Caller, wait: bool = True) -> dict[str, Any]:
        """With `wait`, this returns only once the boards have answered. A network thread must not wait."""
        match request := parse_request(message):
            case Stop():
                self._stop(request)
                return self._await_off() if wait else {}
            case Resume():
                released = self._resume(request, caller)
                self._await_pass(wait)
                return {"stopped": False, "released": released, "held_off": self._held_off()}
            case HoldRequest():
                ids, problems = self._hold(request, caller, wait)
                self._await_pass(wait)
                whys = [self.why(charger, None) for charger in ids if wait]
                answer = {"ids": ids, "why": "\n".join(whys), "problems": problems}
                return request.model_dump(exclude={"by"}) | answer
            case Forget():
                self._forget(request, caller)
                return {}
            case Reload():
                try:
                    return self._reload(request, caller)
                finally:
                    self._cached = None
            case GetStatus():
                if self._look_at_files():
                    self._cached = None
                return dict(self.status())
        return {"alive": self.alive}

    def status(self) -> Status:
        with self._describing:
            cached = self._cached
            if cached is None or self._components.clock() - cached[0] > _STATUS_CACHE_S:
                with self._loop.changed:
                    snapshot = self._loop.snapshot()
                cached = self._cached = snapshot.now, snapshot.status()
            return cached[1]

    def why(self, name: str, period: int | None) -> str:
        if period is None:
            return why(self.status(), name)
        return why_then(RecordReader(self._components.folder), name, period)[1]

    def _stop(self, request: Stop) -> None:
        """A stop is obeyed however late it comes."""
        stops = self._components.stops
        self._stops_heard += 1
        # With Redis, a stop that is here already may just have been released elsewhere.
        if len(stops.known()) < (_MOST_STOPS if self._components.lease and not request.stored else 1):
            stops.stop(request.by)
        else:
            stops.store()
        self._loop.sweeps_asked += 1
        self._components.wakeups.put(None)
        log.warning("stopped by %s, until: ctl resume", request.by)

    def _await_off(self) -> dict[str, Any]:
        attached = self._attached.wait(_RELOAD_S)
        loop, boards, lease = self._loop, self._components.boards, self._components.lease
        with loop.changed:
            loop.changed.wait_for(lambda: self._is_detached_from(loop) or loop.has_swept, boards.patience_s)
            self._cached = None
            outcomes, overtaken = (
                {} if self._is_detached_from(loop) else boards.off_outcomes(),
                self._is_detached_from(loop),
            )
        if attached and overtaken:
            return self._await_off()
        stored, problems = not self._components.stops.unsaved, list[str]()
        answer = {"stopped": True, "stored": stored, "drives": bool(outcomes), "problems": problems}
        if not stored:
            problems.append("The stop could not be stored, so it may not outlast a restart.")
        if lease and not outcomes:  # another daemon may have the boards
            answer |= {"shared": lease.share_stops(), "led_last": lease.held_last}
            if not answer["shared"]:
                answer["stopped"] = False
                problems.append(
                    "The stop has not reached Redis, so another daemon may lead and go on. Stop it too."
                )
        if relapsing := [board for board, outcome in outcomes.items() if outcome.keeps_coming_on]:
            answer["keeps_coming_on"] = relapsing
        return answer | off_report(outcomes | (self._former_boards.outcomes() if self._former_boards else {}))

    def _is_detached_from(self, loop: Loop) -> bool:
        return loop is not self._loop or not self._attached.is_set()

    def _refuse_if_reloading(self, loop: Loop) -> None:
        if self._is_detached_from(loop):
            raise Fault("The daemon is reloading, so this was not done. Ask again.")

    @contextmanager
    def _while_wanted(self, caller: Caller) -> Iterator[None]:
        """Hold the loop's lock for a command that permits something.

        The command is refused if its caller has given up, or if a stop or a reload has come in meanwhile.
        """
        stops_heard, loop = self._stops_heard, self._loop
        locked = loop.changed.acquire(timeout=caller.left_s)
        try:
            if not locked or not caller.left_s:
                log.warning("a command that permits something has come too late, and is dropped")
                raise Fault(TOO_LATE)
            if stops_heard != self._stops_heard:
                raise Fault("A stop came in meanwhile, so this was not done.")
            self._refuse_if_reloading(loop)
            yield
        finally:
            if locked:
                loop.changed.release()

    def _resume(self, request: Resume, caller: Caller) -> list[str]:
        """Release every stop, and return who had given each."""
        stops = self._components.stops
        with self._while_wanted(caller):
            given = stops.known()
        try:
            stops.release(given)
        except OSError as error:
            raise Fault(
                f"The stop cannot be released ({error}). Check the state folder's permissions."
            ) from None
        log.info("any stop is released by %s", request.by)
        return list(given.values())

    def _held_off(self) -> list[str]:
        core = self._loop.core
        return list(
            compress(core.testbed.charger_ids, core.interlock.held(self._components.clock(), on=False))
        )

    def _hold(self, request: HoldRequest, caller: Caller, wait: bool) -> tuple[list[str], list[str]]:
        """Hold all the named chargers, or none. Returns their ids, and any problem with storing the hold."""
        loop, core = self._loop, self._loop.core
        known, longest = core.testbed.charger_ids, core.testbed.limits.max_hold_s
        ids, on, seconds = request.chargers(known), request.on, request.for_s
        if not 0 <= seconds <= longest:
            raise InputError(
                f"A hold lasts from 0 to {figure(longest, 6)} s. Ask for less, or raise [limits] max_hold_s."
            )
        with self._while_wanted(caller) if request.permits else loop.changed:
            self._refuse_if_reloading(loop)
            if not core.leader:
                raise InputError("This daemon does not hold the lock in Redis. Ask the one that does.")
            if on and (core.stopped or self._components.stops.tokens()):
                raise InputError(
                    "A stop is in force, and a hold yields to it. Release it first with: ctl resume"
                )
            now = self._components.clock()
            for charger in ids:
                core.handle(events.Hold(known.index(charger), on, until=now + seconds))
            storing = loop.persistence.store_restraints(now)
        problems = []
        if not request.permits and not core.dry_run:
            storing.add_done_callback(_log_if_not_stored)
            self._components.wakeups.put(None)
            # We wait, so that a crash just after our answer cannot lose it.
            if wait and not (futures.wait([storing], _STORE_S).done and storing.result()):
                problems.append(_HOLD_NOT_STORED)
        how = f"held {'on' if on else 'off'} for {duration(seconds)}" if seconds else "no longer held"
        log.info("%s %s %s, by %s", some(ids), "is" if len(ids) == 1 else "are", how, request.by)
        return ids, problems

    def _forget(self, request: Forget, caller: Caller) -> None:
        with self._while_wanted(caller):
            if not self._former_boards:
                raise InputError("This daemon keeps no note of its boards.")
        self._former_boards.forget(request.board)
        log.warning('board "%s" is forgotten, by %s', request.board, request.by)

    def _await_pass(self, wait: bool) -> None:
        loop, since = self._loop, self._components.clock()
        self._components.wakeups.put(None)
        if wait:
            with loop.changed:
                loop.changed.wait_for(
                    lambda: loop.passed_at >= since and self._components.boards.settled, _PASS_S
                )
        self._cached = None

"""What an operator can ask of the daemon, by whichever way: `ctl`, HTTP or MQTT. For any thread."""

import logging
import threading
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from chargectl.config.errors import Fault, InputError
from chargectl.controller.daemon.api.history import History
from chargectl.controller.daemon.api.holds import TOO_LATE, Holds
from chargectl.controller.daemon.api.requests import (
    Forget,
    GetStatus,
    HoldRequest,
    Reload,
    Resume,
    Stop,
    parse_request,
)
from chargectl.controller.daemon.loop import Loop
from chargectl.controller.daemon.state.wiring_keeper import WiringKeeper
from chargectl.controller.record.past_reasons import why_then
from chargectl.controller.report.status import Status
from chargectl.controller.report.why import why
from chargectl.controller.shutoff.bench import Bench
from chargectl.controller.shutoff.outcomes import off_report
from chargectl.controller.storage.record_reader import RecordReader
from chargectl.drivers.callers import Caller
from chargectl.drivers.control import Message, new_id

log = logging.getLogger(__name__)

_STATUS_CACHE_S = 0.2  # however many clients ask, the status is worked out no more often
_PASS_S = 0.25  # how long an answer waits for a command to show in the status


class Operator:
    """It answers nothing until `attach` has given it a loop."""

    def __init__(
        self,
        bench: Bench,
        reload: Callable[[Reload], Message],
        edited_files: Callable[[], Mapping[Path, str]],
    ) -> None:
        self._bench, self._inhibits = bench, bench.inhibits
        self._reload, self._edited_files = reload, edited_files
        self._describing = threading.Lock()

    def attach(self, loop: Loop, keeper: WiringKeeper) -> None:
        """Direct requests to this loop, before it runs: the first, or the one after a reload."""
        self._loop, self._components, self.testbed = loop, loop.components, loop.components.testbed
        record = None if self._components.dry_run else RecordReader(self._components.folder)
        self._keeper, self._holds = keeper, Holds(loop)
        self.history = History(self.testbed.sensor_ids, record)
        self._cached: tuple[float, Status] | None = None

    @property
    def alive(self) -> bool:
        return self._loop.alive

    def answer(self, message: Mapping[str, Any], caller: Caller) -> Message:
        """Carry out a request from `ctl`. The answer has any error, and whether this daemon is a standby."""
        try:
            answer = self.carry_out(message, caller)
        except (InputError, Fault) as error:
            answer = {"error": str(error), "fault": isinstance(error, Fault)}
        return answer | {"standby": bool(self._loop.standby)}

    def carry_out(self, message: Mapping[str, Any], caller: Caller) -> Message:
        """For MQTT, which takes no answer, this waits neither for the boards nor for an inhibit's file."""
        request, waits = parse_request(message), caller.role != "mqtt"
        if request.permits and caller.role == "stranger":
            raise Fault(f"Only a user who may write {self._bench.folder} may do that. Use sudo.")
        if request.permits and not caller.left_s:
            log.warning("a command that permits something has come too late, and is dropped")
            raise Fault(TOO_LATE)
        match request:
            case Stop():
                key = self._stop(request, caller)
                if not waits:
                    return {}
                return self._await_off(key) if request.wait else self._describe_stop(key)
            case Resume():
                released = self._resume(request, caller)
                self._await_pass(waits)
                stopped, held_off = bool(self._inhibits.stops()), self._holds.held_off()
                return {"stopped": stopped, "released": released, "held_off": held_off}
            case HoldRequest():
                answer = self._holds.carry_out(request, caller)
                self._await_pass(waits)
                whys = [self.why(charger, None) for charger in answer["ids"] if waits]
                return request.model_dump(include={"id", "on", "for_s"}) | answer | {"why": "\n".join(whys)}
            case Forget():
                self._keeper.forget(request.board)
                log.warning('board "%s" is forgotten, by %s', request.board, request.by)
            case Reload():
                try:
                    return self._reload(request)
                finally:
                    self._cached = None
            case GetStatus():
                self._edited_files()
                self._cached = None
                return dict(self.status())
        return {"alive": self.alive}

    def status(self) -> Status:
        with self._describing:
            cached, loop = self._cached, self._loop
            if cached is None or self._components.clock() - cached[0] > _STATUS_CACHE_S:
                with loop.changed:
                    snapshot = loop.snapshot()
                cached = self._cached = snapshot.now, snapshot.status()
            return cached[1]

    def why(self, name: str, period: int | None) -> str:
        if period is None:
            return why(self.status(), name)
        return why_then(RecordReader(self._components.folder), name, period)[1]

    def _stop(self, request: Stop, caller: Caller) -> str:
        """A stop is obeyed however late it comes. Returns its id."""
        key = request.token or new_id()
        self._inhibits.add(self._inhibits.new("stop", request.by, id=key, by_mqtt=caller.role == "mqtt"))
        self._components.wakeups.put(None)
        if request.wait:  # `ctl` asks twice, and waits only the second time.
            log.warning("stopped by %s, until: ctl resume", request.by)
        return key

    def _describe_stop(self, key: str) -> Message:
        """What `EmergencyStop` needs to know at once, to do whatever this daemon will not."""
        self._inhibits.save()
        lease, stored, wiring = self._components.lease, key not in self._inhibits.unsaved, self._bench.wiring
        drives = self.alive and (not lease or lease.is_held)
        return {
            "alive": self.alive,
            "stored": stored,
            "drives": drives,
            "boards": {each.board.id: each.board.location for each in wiring.to_switch_off()},
            "suffices": drives and stored and not (lease or wiring.problem or self._edited_files()),
            "shared": bool(lease and not drives and lease.share_inhibits()),
            "led_last": bool(lease and lease.held_last),
        }

    def _await_off(self, key: str) -> Message:
        self._inhibits.save()
        loop, lease = self._loop, self._components.lease
        outcomes, self._cached = loop.await_off(key), None
        stopped, stored, problems = True, key not in self._inhibits.unsaved, list[str]()
        if not stored:
            problems.append("The stop could not be stored, so it may not outlast a restart.")
        if lease and not outcomes and not (stopped := lease.share_inhibits()):
            problems.append(
                "The stop has not reached Redis, so another daemon may lead and go on. Stop it too."
            )
        answer: Message = {"stopped": stopped, "stored": stored, "problems": problems}
        if relapsing := [board for board, outcome in outcomes.items() if outcome.keeps_coming_on]:
            answer["keeps_coming_on"] = relapsing
        return answer | dict(off_report(outcomes | self._keeper.left_on()))

    def _resume(self, request: Resume, caller: Caller) -> list[str]:
        """Returns who had given each stop that is released."""
        stops = self._inhibits.stops()
        self._inhibits.end(released := [stop for stop in stops if stop.may_be_ended_by(caller)])
        log.info("a resume by %s releases %d of %d stops", request.by, len(released), len(stops))
        return [stop.in_words() for stop in released]

    def _await_pass(self, waits: bool) -> None:
        loop, components = self._loop, self._components
        since = components.clock()
        components.wakeups.put(None)
        if waits:
            with loop.changed:
                loop.changed.wait_for(lambda: loop.passed_at >= since and components.boards.settled, _PASS_S)
        self._cached = None

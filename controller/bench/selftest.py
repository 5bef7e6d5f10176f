"""Proving a bench: off first, then each channel, then the broker, its stop topic and the sensors."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import cast

from chargectl.config.errors import Fault
from chargectl.config.schema import Testbed
from chargectl.controller.bench.mqtt_stop_check import prove_stop_path
from chargectl.controller.bench.relay_checks import RelayChecks
from chargectl.controller.daemon.api.requests import Stop, parse_request
from chargectl.controller.daemon.signals import on_signals
from chargectl.controller.report.words import counted, duration, some
from chargectl.controller.shutoff.bench import Bench
from chargectl.drivers.callers import Caller
from chargectl.drivers.control import Claims, Message, new_id
from chargectl.drivers.telemetry.reader import MessageOutcome

_MOST_NAMED = 100  # sensors in one line

# Listens to the sensors, and gives the best outcome of each one's messages and the seconds that it allowed.
RollCall = Callable[[], tuple[dict[int, MessageOutcome], float]]


@dataclass(frozen=True)
class CheckResult:
    step: str
    subject: str
    ok: bool | None  # None if it was skipped, or cannot be confirmed
    detail: str


class Selftest:
    def __init__(self, testbed: Testbed, *, on_result: Callable[[CheckResult], None]) -> None:
        self._testbed, self._on_result = testbed, on_result
        self.results: list[CheckResult] = []

    def run(
        self,
        *,
        bench: Bench,
        board: str | None,
        confirm: Callable[[str], None],
        roll_call: RollCall,
        wait_s: float,
    ) -> None:
        """With `board`, only its channels are tried. `confirm` raises to forbid transmitting."""
        simulated = [each.id for each in self._testbed.boards if each.driver == "sim"]
        for name in simulated:
            self._note("off", f'board "{name}"', None, "it is simulated, so there is nothing to prove")
        with closing(Claims(partial(_answer, bench), bench.folder, shared=False)) as claims:
            claims.take(bench.keys)
            with closing(RelayChecks(self._testbed, bench, self._note)) as checks:
                checks.all_off("off")
                checks.inputs.prove(wait_s)
                self._check_relays(checks, board, confirm)
        if board is None and not checks.ending.is_set() and len(simulated) < len(self._testbed.boards):
            self._check_telemetry(roll_call)

    def _note(self, step: str, subject: str, ok: bool | None, detail: str) -> None:
        self.results.append(CheckResult(step, subject, ok, detail))
        self._on_result(self.results[-1])

    def _check_relays(self, checks: RelayChecks, board: str | None, confirm: Callable[[str], None]) -> None:
        chargers = [
            c for c in self._testbed.chargers if c.board in checks.proven and board in (None, c.board)
        ]
        permission = checks.permission()
        chargers, stepped = checks.permitted(chargers, permission), checks.stepped(board)
        if (chargers or stepped) and (obstacle := checks.obstacle()):
            self._note("channel", "all", False, obstacle[0].lower() + obstacle[1:])
        elif chargers or stepped:
            longest = f"{checks.longest_on_s(chargers):g} s"
            question = f"Transmit from {counted(len(chargers), 'charger')} in turn, for up to {longest} each?"
            confirm(question if chargers else "Work the relays of the phase steps in turn?")
            with on_signals(checks.ending.set):
                checks.note_use()
                try:
                    checks.try_steps(stepped)
                    checks.transmit(chargers, permission)
                finally:
                    checks.all_off("end")

    def _check_telemetry(self, roll_call: RollCall) -> None:
        try:
            heard, wait_s = roll_call()
        except Fault as error:
            self._note("broker", "connection", False, str(error))
            return
        self._note("broker", "connection", True, "connected and subscribed")
        prove_stop_path(self._testbed, self._note)
        self._check_sensors(heard, wait_s)

    def _check_sensors(self, heard: dict[int, MessageOutcome], wait_s: float) -> None:
        ids, may_sleep = self._testbed.sensor_ids, any(map(self._testbed.wakes, self._testbed.sensors))
        if fresh := [ids[sensor] for sensor, outcome in sorted(heard.items()) if outcome.kind == "fresh"]:
            self._note("sensors", f"{len(fresh)} of {len(ids)}", True, f"heard: {some(fresh, _MOST_NAMED)}")
        for sensor, outcome in heard.items():
            if outcome.kind != "fresh":
                self._note("sensors", ids[sensor], False, f"its message is not used: {outcome.reason}")
        if silent := [name for sensor, name in enumerate(ids) if sensor not in heard]:
            cure = (
                "They may be too empty to speak" if may_sleep else "See what arrives with: ctl listen --all"
            )
            detail = f"not heard within {duration(wait_s)}: {some(silent, _MOST_NAMED)}. {cure}"
            self._note(
                "sensors", f"{len(silent)} of {len(ids)}", None if may_sleep or fresh else False, detail
            )


def _answer(bench: Bench, request: Message, caller: Caller) -> Message:
    """A stop ends the self-test, and `ctl stop` switches the boards off by itself."""
    if request.get("command") != "stop":
        return {"error": "A self-test has the boards. End it with Ctrl-C, or with: ctl stop", "fault": True}
    stop = cast(Stop, parse_request(request))
    bench.inhibits.add(bench.inhibits.new("stop", stop.by, id=(key := stop.token or new_id())))
    bench.inhibits.save()
    return {"alive": True, "stored": key not in bench.inhibits.unsaved}

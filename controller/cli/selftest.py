import threading
import time
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from config import physics
from config.errors import InputError, suggest
from config.schema import Charger, Testbed
from controller.cli.hearing import roll_call
from controller.cli.loading import folder_of, load_testbed
from controller.cli.options import DEFAULT_CONFIG, Config, Json, Yes, seconds
from controller.cli.output import Fault, confirm, report, say, warn
from controller.core.words import counted, duration, some
from controller.daemon.signals import on_signals
from drivers.relays.bus import buses
from drivers.relays.protocol import BoardError
from drivers.relays.trials import LONGEST_TIMER_TRIAL_S, Trials
from drivers.storage.lock import claim
from drivers.storage.stops import Stops

_ON_S = 0.5
_RENEWALS = {
    "restarts": (
        True,
        "renewing a pulse restarts the timer cleanly, and it ends by itself, so lease_s works",
    ),
    "drops": (
        False,
        "renewing a pulse opens the relay for a moment. lease_s still fails off, but chargers will flicker",
    ),
    "ignored": (
        False,
        "renewing a pulse does not restart the timer. lease_s still fails off, "
        "but chargers drop out once a lease",
    ),
    "unseen": (
        False,
        'a pulse does not show in the read-back. If the relay did click, lease_s needs status = "silent"',
    ),
    "endless": (False, "a pulse does not end by itself, so lease_s gives no protection. Remove it"),
}


@dataclass(frozen=True)
class Result:
    step: str
    subject: str
    ok: bool | None  # None if it was skipped, or cannot be confirmed
    detail: str


@dataclass
class _Selftest:
    testbed: Testbed
    stops: Stops
    as_json: bool
    results: list[Result] = field(default_factory=list)
    ending: threading.Event = field(default_factory=threading.Event)

    def note(self, step: str, subject: str, ok: bool | None, detail: str) -> None:
        self.results.append(Result(step, subject, ok, detail))
        line = f"{'ok  ' if ok else 'note' if ok is None else 'FAIL'}  {step}: {subject}: {detail}"
        warn(line, "") if self.as_json else say(line)

    def aborted(self) -> bool:
        return self.ending.is_set() or bool(self.stops.tokens())

    def relays(self, board: str | None, yes: bool) -> None:
        ports = buses([wiring for wiring in self.testbed.wirings() if wiring.board.driver != "sim"])
        by_board = {
            name: trials for bus in ports for trials in [Trials(bus, self.aborted)] for name in bus.boards
        }
        chargers = [c for c in self.testbed.chargers if c.board in by_board and board in (None, c.board)]
        try:
            read_back = self._all_off("off", by_board)
            # A relay of unknown state counts against the limits, as it does for the daemon.
            unknown = np.array(
                [c.board in by_board and c.board not in read_back for c in self.testbed.chargers]
            )
            if chargers := [charger for charger in chargers if charger.board in read_back]:
                if self.stops.tokens():
                    self.note(
                        "channel", "all", False, "a stop is in force. Release it first with: ctl resume"
                    )
                    return
                confirm(
                    f"Transmit from {counted(len(chargers), 'charger')}, one at a time, for up to 2 s each?",
                    yes,
                )
                with on_signals(self.ending.set):
                    try:
                        self._channels(chargers, by_board, read_back, unknown)
                    finally:
                        self._all_off("end", by_board)
        finally:
            for bus in ports:
                bus.link.close()

    def _all_off(self, step: str, by_board: dict[str, Trials]) -> dict[str, bool]:
        """For each board that is off, whether it has read-back."""
        reports = {
            name: word
            for trials in dict.fromkeys(by_board.values())
            for name, word in trials.switch().items()
        }
        for name, word in reports.items():
            proof = (
                "every relay reads back off"
                if word.read_back
                else "written off; it has no read-back, so look at it"
            )
            self.note(
                step,
                f'board "{name}"',
                word.off and (word.read_back or None),
                proof if word.off else str(word.fault),
            )
        return {name: word.read_back for name, word in reports.items() if word.off}

    def _channels(
        self,
        chargers: list[Charger],
        by_board: dict[str, Trials],
        read_back: dict[str, bool],
        unknown: np.ndarray,
    ) -> None:
        testbed, limits = self.testbed, physics.set_limits(self.testbed)
        longest_s, timers = (
            testbed.limits.max_on_s or np.inf,
            {b.id for b in testbed.boards if b.driver == "waveshare" or b.lease_s},
        )
        tried: dict[str, Charger] = {}
        for charger in chargers:
            board, number = charger.board or "", testbed.chargers.index(charger)
            subject = f'{charger.id} (board "{board}", channel {charger.channel})'
            if self.aborted():
                self.note("channel", subject, False, "the test was stopped")
                return
            if obstacle := limits.obstacle(unknown, number):
                self.note("channel", subject, None, f"skipped, since it would break {obstacle}")
                continue
            fault = by_board[board].channel(board, (charger.channel or 1) - 1, min(_ON_S, longest_s / 2))
            proof = (
                "on and off again, both read back" if read_back[board] else "switched on and off, unconfirmed"
            )
            self.note("channel", subject, not fault and (read_back[board] or None), fault or proof)
            if fault and not by_board[board].switch()[board].off:
                return
            if (
                not fault
                and board in timers
                and not (
                    charger.inverted
                    or testbed.wirings()[[b.id for b in testbed.boards].index(board)].inverted[
                        (charger.channel or 1) - 1
                    ]
                )
            ):
                tried.setdefault(board, charger)
        for board, charger in tried.items():
            self._timer(
                board, charger, by_board[board], read_back[board] and longest_s >= LONGEST_TIMER_TRIAL_S
            )

    def _timer(self, board: str, charger: Charger, trials: Trials, possible: bool) -> None:
        subject, relied_on = f'board "{board}"', any(b.id == board and b.lease_s for b in self.testbed.boards)
        if not possible:
            self.note("lease", subject, None, "skipped: it needs read-back, and a max_on_s of 2 or more")
            return
        rested = time.monotonic() + self.testbed.limits.min_dwell_s
        while time.monotonic() < rested and not self.aborted():
            self.ending.wait(0.05)
        try:
            ok, detail = (
                _RENEWALS[trials.renewal(board, (charger.channel or 1) - 1)]
                if not self.aborted()
                else (False, "")
            )
        except BoardError as error:
            ok, detail = False, f"the board does not take a timed pulse: {error}"
        self.note(
            "lease",
            subject,
            ok or (False if relied_on else None),
            "the test was stopped" if self.aborted() else detail,
        )

    def telemetry(self, wait_s: float | None) -> None:
        ids = self.testbed.sensor_ids
        try:
            heard, wait_s = roll_call(self.testbed, wait_s)
        except Fault as error:
            self.note("broker", "connection", False, str(error))
            return
        self.note("broker", "connection", True, "connected and subscribed")
        if fresh := [ids[sensor] for sensor, verdict in sorted(heard.items()) if verdict.kind == "fresh"]:
            self.note("sensors", f"{len(fresh)} of {len(ids)}", True, f"heard: {some(fresh, 100)}")
        for sensor, verdict in heard.items():
            if verdict.kind != "fresh":
                self.note("sensors", ids[sensor], False, f"its message is not used: {verdict.reason}")
        if silent := [name for sensor, name in enumerate(ids) if sensor not in heard]:
            may_sleep = self.testbed.control.wake_periods > 0
            cause = (
                "They may be too empty to speak" if may_sleep else "See what arrives with: ctl listen --all"
            )
            self.note(
                "sensors",
                f"{len(silent)} of {len(ids)}",
                None if may_sleep or fresh else False,
                f"not heard within {duration(wait_s)}: {some(silent, 100)}. {cause}",
            )


def command(
    board: Annotated[
        str | None, typer.Argument(metavar="[BOARD]", help="Try only this board's channels.")
    ] = None,
    wait: Annotated[
        str | None, typer.Option(metavar="DURATION", help="For the sensors. [default: stale_after_s]")
    ] = None,
    yes: Yes = False,
    config: Config = DEFAULT_CONFIG,
    as_json: Json = False,
) -> None:
    """Prove a bench: off first, then each channel, then the broker and the sensors.

    It asks before it transmits, keeps the limits, and ends with everything off.

    \b
    Example:
      ctl selftest rack
    """
    testbed, wait_s = load_testbed(config, wired=True), None if wait is None else seconds(wait, "--wait")
    if board is not None and board not in (boards := [each.id for each in testbed.boards]):
        raise InputError(f'There is no board "{board}". {suggest(board, boards)}')
    folder: Path = folder_of(config, testbed)
    test = _Selftest(testbed, Stops(folder), as_json)
    for pretend in (each for each in testbed.boards if each.driver == "sim"):
        test.note("off", f'board "{pretend.id}"', None, "it is simulated, so there is nothing to prove")
    with claim(folder):
        test.relays(board, yes)
    if board is None and not test.ending.is_set() and any(each.driver != "sim" for each in testbed.boards):
        test.telemetry(wait_s)
    failed = sum(result.ok is False for result in test.results)
    report(
        as_json,
        {"ok": not failed, "results": list(map(asdict, test.results))},
        [f"{counted(failed, 'check')} failed." if failed else "No check failed."],
    )
    if failed:
        raise typer.Exit(1)

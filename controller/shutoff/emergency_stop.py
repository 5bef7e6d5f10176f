"""What `ctl stop` and `ctl off` do: a stop, an off, and an honest account of both.

The daemon that runs on the file hears of a stop before the file is even read.
"""

import fcntl
import os
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from chargectl.config.relay_identity import Location, place_of
from chargectl.controller.shutoff.outcomes import outcomes_in
from chargectl.drivers.control import Daemon, Message, NoAnswer, board_keys, file_keys, find, new_id
from chargectl.drivers.relays.reports import OffOutcome

if TYPE_CHECKING:
    from chargectl.config.boards import Wiring
    from chargectl.controller.shutoff.bench import Bench

_FROZEN_AFTER_S = 1.0
_SLOWEST_BOARD_S = 60.0  # The daemon gives up on a board sooner than this, and answers.
_LOOK_AT_LOCKS_S = 0.2  # A port that is slow to open holds the off up no longer than this.


def share_inhibits(bench: "Bench") -> str | None:
    """Merge the inhibits with Redis, if there is one. Returns what went wrong."""
    from chargectl.controller.shutoff.redis_inhibits import RedisInhibits

    try:
        if redis := bench.redis():
            RedisInhibits(redis, bench.inhibits).merge()
    except Exception as error:  # nothing about Redis may get in the way of a stop
        return f"Redis was not told ({str(error).rstrip('.')}). A daemon on this host passes it on later."
    return None


class EmergencyStop:
    def __init__(self, config: Path) -> None:
        self._config = config
        self.stopped = False
        self.daemon: Literal["none", "running", "frozen"] = "none"
        self.outcomes: dict[str, OffOutcome] = {}
        self.warnings: list[str] = []
        self.problems: list[str] = []  # each means that something may be on, or come on
        self._told: dict[Daemon, Message] = {}  # each daemon's first answer, which is empty if it is frozen
        self._locked: list[str] = []

    @cached_property
    def bench(self) -> "Bench":
        from chargectl.controller.shutoff.bench import Bench

        return Bench.of(self._config, even_if_unknown=True)

    def daemon_would_undo_an_off(self) -> bool:
        if find(file_keys(self._config)) or find(self.bench.keys):
            return True
        return self.bench.uses_redis and bool(self._locked_paths())

    def stop(self, by: str) -> None:
        """Store a stop, and have the daemons switch off. Whatever they leave is switched off directly."""
        request = {"command": "stop", "by": by, "token": new_id()}
        self._tell(find(file_keys(self._config)), request)
        self.stopped = suffices = [answer.get("suffices") for answer in self._told.values()] == [True]
        pool = ThreadPoolExecutor()
        if not suffices:
            self._store(request)
            sharing = pool.submit(share_inhibits, self.bench)
        drivers = [daemon for daemon, answer in self._told.items() if answer.get("drives")]
        awaited = [pool.submit(_await_off, daemon, request) for daemon in drivers]
        driven = {place_of(at): board for each in drivers for board, at in self._told[each]["boards"].items()}
        if not suffices:
            self.switch_off(but=driven)
        self._add_outcomes([each.result() for each in awaited], driven)
        if suffices:
            return
        if unshared := sharing.result():
            self.warnings.append(unshared)
        # Unless the daemon that drives the boards or Redis has the stop, another daemon could undo our off.
        if drivers or any(answer.get("shared") for answer in self._told.values()):
            return
        if unshared:
            self._doubt_if_another_may_lead()
        elif self.daemon == "none" and not self.bench.uses_redis:
            self.doubt_if_locked()

    def switch_off(self, but: Mapping[Location, str] | None = None) -> None:
        """Switch the boards off directly, past any lock on a port, except those that a daemon drives."""
        bench, driven, stored = self.bench, but or {}, self.bench.wiring
        if bench.problem and bench.stored:
            self.warnings += [*bench.problem.problems, "the boards of the last run are switched off instead."]
        elif bench.problem and not driven:
            untouched = "So no board was switched, and any MAY STILL BE ON. Mend it with: ctl check"
            self.problems += [*bench.problem.problems, untouched]
        self.problems += [*filter(None, [stored.problem]), *stored.disagreements]
        wirings = [each for each in stored.to_switch_off() if each.board.place not in driven]
        # A board that has left this file may be another bench's by now.
        wirings = [each for each in wirings if each.in_file or self._is_ours_or_free(each)]
        # Our off can garble another program's replies. It then closes its port for a while, lock and all.
        looked = wait([ThreadPoolExecutor(1).submit(self._locked_paths)], _LOOK_AT_LOCKS_S).done
        outcomes = self._direct_off(wirings)
        self._locked = [path for look in looked for path in look.result()]
        if not (bench.problem or stored.problem or self._told or find(bench.keys)):
            stored.note_offs(outcomes)
            stored.save()
        for wiring in wirings:
            name, board = wiring.board.id, wiring.board
            self.outcomes[f"{name} on {board.address}" if name in driven.values() else name] = outcomes[name]
        served = [each.board.id for each in wirings if each.board.port and not each.board.has_lockable_port]
        if self.daemon == "frozen" and any(outcomes[board].failed for board in served):
            self.problems.append(
                "The frozen daemon probably holds the only connection that the board's server allows. "
                "End the daemon with kill -9, and run this again. In ser2net, set kickolduser: true, "
                "so that a stop can take the connection over."
            )

    def doubt_if_locked(self) -> None:
        if paths := self._locked or self._locked_paths():
            self.stopped = False
            self.problems.append(
                f"Another program has {', '.join(paths)}, and MAY SWITCH CHARGERS ON AGAIN. "
                "It may be a daemon in a container. End it."
            )

    def _tell(self, daemons: Iterable[Daemon], request: Message) -> None:
        """A frozen daemon finds the request in its socket when it thaws."""
        for daemon in daemons:
            if all(daemon.pid != other.pid for other in self._told):
                try:
                    answer = daemon.ask(request | {"wait": False}, _FROZEN_AFTER_S)
                except NoAnswer:
                    answer = {}
                self._told |= {} if answer is None else {daemon: answer}
        if self._told:
            self.daemon = (
                "running" if all(answer.get("alive") for answer in self._told.values()) else "frozen"
            )

    def _store(self, request: Message) -> None:
        inhibits = self.bench.inhibits
        inhibits.add(inhibits.new("stop", request["by"], id=request["token"]))
        inhibits.save()
        self._tell(find(self.bench.keys), request)
        error = inhibits.unsaved.get(request["token"])
        self.stopped = not error or any(answer.get("stored") for answer in self._told.values())
        if not self.stopped:
            self.problems.append(
                f"The stop could not be stored in {inhibits.folder} ({error and error.strerror}), so it "
                "will not outlast a restart, and holds only in a daemon that has heard it. "
                "Check that folder, or use sudo."
            )

    def _add_outcomes(self, answers: list[Message], driven: Mapping[Location, str]) -> None:
        """A board that its daemon could not switch off is tried directly, unless an off proves nothing."""
        for answer in answers:
            self.outcomes |= outcomes_in(answer) if answer else {}
        done = {
            board
            for answer in answers
            for board in (*answer.get("off", ()), *answer.get("keeps_coming_on", ()))
        }
        if left := {place: board for place, board in driven.items() if board not in done}:
            wirings = [each for each in self.bench.wiring.to_switch_off() if each.board.place in left]
            outcomes = self._direct_off(wirings)
            for wiring in wirings:
                if not (outcome := outcomes[wiring.board.id]).failed:
                    self.outcomes[left[wiring.board.place]] = outcome
            for board in left.values():
                self.outcomes.setdefault(board, OffOutcome("failed", "its daemon has stopped answering"))

    def _direct_off(self, wirings: list["Wiring"]) -> dict[str, OffOutcome]:
        from chargectl.controller.shutoff.direct_off import direct_off

        return direct_off(wirings, force=True)

    def _is_ours_or_free(self, wiring: "Wiring") -> bool:
        ours = {daemon.pid for daemon in self._told}
        return all(daemon.pid in ours for daemon in find(board_keys([wiring.board.location])))

    def _locked_paths(self) -> list[str]:
        boards = (wiring.board for wiring in self.bench.wiring.boards.values() if wiring.in_file)
        paths = {board.port or "" for board in boards if board.has_lockable_port} | {str(self.bench.record)}
        return sorted(filter(_is_locked, paths))

    def _doubt_if_another_may_lead(self) -> None:
        """With Redis not told, only boards that nobody else can be driving are sure to stay off."""
        stands_by = any(answer and not answer.get("led_last") for answer in self._told.values())
        is_remote = not all(wiring.board.has_lockable_port for wiring in self.bench.wiring.to_switch_off())
        if stands_by or is_remote or (not self._told and self._locked):
            self.stopped = False
            self.problems.append(
                "The stop is stored here, but has not reached Redis, so another daemon may lead and "
                "MAY SWITCH CHARGERS ON AGAIN. Run ctl stop on each host that has a daemon, or cut the power."
            )


def _await_off(daemon: Daemon, request: Message) -> Message:
    with suppress(NoAnswer):
        return daemon.ask(request, _SLOWEST_BOARD_S) or {}
    return {}


def _is_locked(path: str) -> bool:
    with suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
        finally:
            os.close(descriptor)
    return False

"""What `ctl stop` and `ctl off` do: a stop, an off, and an honest account of both.

Nothing heavy is imported until it is needed.
"""

from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Literal

from chargectl.controller.shutoff.folder_lock import is_claimed
from chargectl.controller.shutoff.outcomes import outcomes_in
from chargectl.controller.shutoff.redis_stops import RedisStops
from chargectl.controller.shutoff.state_locator import StateLocator
from chargectl.controller.shutoff.stops import Stops
from chargectl.drivers.control import Message, NoAnswer, ask, closed_to_us
from chargectl.drivers.relays.reports import OffOutcome

if TYPE_CHECKING:
    from chargectl.controller.shutoff.direct_off import DirectOff

_PING_TIMEOUT_S = 1.0  # A daemon that takes longer to answer counts as frozen.
_SLOWEST_BOARD_S = 60.0  # The daemon gives up on a board sooner than this, and answers.
_LOOK_AT_LOCKS_S = 0.2  # A port that is slow to open holds the off up no longer than this.
_HANDOVER_S = 0.05  # enough to leave a request in a frozen daemon's socket


def share_stops(found: StateLocator, stops: Stops) -> str | None:
    """Merge the stops with Redis, if there is one. Returns what went wrong."""
    try:
        if redis := found.redis():
            RedisStops(redis).merge(stops)
    except Exception as error:  # nothing about Redis may get in the way of a stop
        cause = str(error).rstrip(".")
        return f"Redis was not told ({cause}). Daemons on this state folder see it anyway, and pass it on."
    return None


class EmergencyStop:
    def __init__(self, found: StateLocator) -> None:
        self._found = found
        self.stopped = False
        self.daemon: Literal["none", "running", "frozen"] = "none"
        self.outcomes: dict[str, OffOutcome] = {}
        self._locked_before: list[str] = []
        self.warnings: list[str] = []
        self.problems: list[str] = []  # each means that something may be on, or come on

    @cached_property
    def _direct(self) -> "DirectOff":
        from chargectl.controller.shutoff.direct_off import DirectOff

        return DirectOff(self._found)

    def daemon_would_undo_an_off(self) -> bool:
        return is_claimed(self._found.folder) or bool(self._found.redis_url and self._direct.locked_ports())

    def stop(self, by: str) -> None:
        """Store a stop, and have the daemon switch off. If none does, switch the boards off directly.

        The stop's file is written first, since a daemon sees that by itself whatever becomes of the rest.
        """
        stops = self._found.stops()
        stops.stop(by)
        self.stopped = not stops.unsaved
        sharing = ThreadPoolExecutor(1).submit(share_stops, self._found, stops)
        answer = self._tell_daemon(by)
        if answer:
            self.stopped |= answer["stored"]
            self.outcomes = outcomes_in(answer)
        daemon_has_boards = answer and answer.get("drives", bool(self.outcomes))
        if not daemon_has_boards:
            self.switch_off()
        elif failed := answer["not_off"].keys() - set(answer.get("keeps_coming_on", ())):
            retried = self._direct.only(failed)
            self.outcomes |= {board: off for board, off in retried.items() if not off.failed}
        if not self.stopped:
            self.problems.append(
                f"The stop could not be stored ({stops.error}), so it will not outlast a restart, "
                "and holds only in a daemon that has heard it."
            )
        if unshared := sharing.result():
            self.warnings.append(unshared)
        # Unless the daemon that drives the boards or Redis has the stop, another daemon could undo our off.
        if daemon_has_boards or answer.get("shared") or (self._found.redis_url and not unshared):
            return
        if unshared or answer.get("shared") is False:
            self._doubt_if_another_may_lead(answer)
        elif self.daemon == "none":
            self.doubt_if_locked()

    def switch_off(self) -> None:
        found = self._found
        if found.problem:
            self.warnings += [str(found.problem), "the boards of the last run are switched off instead."]
        if found.note_problem:
            self.problems.append(str(found.note_problem))
        # Our off can garble another daemon's replies. It then closes its port for a while, lock and all.
        looked = wait([ThreadPoolExecutor(1).submit(self._direct.locked_ports)], _LOOK_AT_LOCKS_S).done
        self.outcomes = self._direct.everything()
        self._locked_before = [port for look in looked for port in look.result()]
        failed = {board for board, outcome in self.outcomes.items() if outcome.failed}
        if self.daemon == "frozen" and failed.intersection(self._direct.served_boards()):
            self.problems.append(
                "The frozen daemon probably holds the only connection that the board's server allows. "
                "End the daemon with kill -9, and run this again. In ser2net, set kickolduser: true, "
                "so that a stop can take the connection over."
            )

    def doubt_if_locked(self) -> None:
        """A daemon that we cannot reach would undo our off."""
        if ports := self._locked_before or self._direct.locked_ports():
            self.stopped = False
            self.problems.append(
                f"Another program has {', '.join(ports)}, and MAY SWITCH CHARGERS ON AGAIN. "
                f"If it is a daemon, its state is not in {self._found.folder}: "
                "run this as its user, with its testbed file, or end it."
            )

    def _doubt_if_another_may_lead(self, answer: Message) -> None:
        """With Redis not told, only boards that nobody else can be driving are sure to stay off."""
        stands_by = answer and not answer.get("led_last")
        if stands_by or self._locked_before or self._direct.remote_boards() or self._direct.locked_ports():
            self.stopped = False
            self.problems.append(
                "The stop is stored here, but has not reached Redis, so another daemon may lead and "
                "MAY SWITCH CHARGERS ON AGAIN. Run ctl stop on each host that has a daemon, or cut the power."
            )

    def _tell_daemon(self, by: str) -> Message:
        """Returns the daemon's answer, which is empty if none answers."""
        folder, request = self._found.folder, {"command": "stop", "by": by, "stored": self.stopped}
        try:
            if not (pings := ask(folder, {"command": "ping"}, _PING_TIMEOUT_S)):
                return {}
            if not pings[0]["alive"]:
                raise NoAnswer
            if answers := ask(folder, request, _SLOWEST_BOARD_S):
                self.daemon = "running"
                return answers[0]
        except NoAnswer:
            self.daemon = "frozen"
            if not self.stopped:  # With no file, only this request can tell it when it runs again.
                with suppress(NoAnswer):
                    ask(folder, request, _HANDOVER_S)
        except PermissionError:
            self.warnings.append(closed_to_us(folder))
        return {}

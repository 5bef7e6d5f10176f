"""What `ctl stop` and `ctl off` share: a stop, an off, and an honest account of both."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, field

import typer

from chargectl.controller.cli.output import report, warn, warn_not_off
from chargectl.controller.cli.remote import closed_to_us, locked_ports, share_stops, switch_boards_off, who
from chargectl.controller.storage.locator import StateLocator
from chargectl.controller.storage.stops import Stops
from chargectl.drivers.control import NoAnswer, ask

_PATIENCE_S = 1.0  # for a daemon's sign of life
_SLOWEST_BOARD_S = 60.0


@dataclass
class Halt:
    stopped: bool = False
    daemon: str = "none"  # or "running", "frozen"
    off: list[str] = field(default_factory=list)
    not_off: dict[str, str] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)

    def stop(self, found: StateLocator, command: str) -> None:
        """The file comes first: a daemon sees it by itself, whatever becomes of the rest."""
        by, stores = who(command), [Stops(folder) for folder in found.folders]
        for stops in stores:
            stops.stop(by)
        self.stopped = not any(stops.unsaved for stops in stores)
        sharing = ThreadPoolExecutor(1).submit(share_stops, found, stores[0])
        answers = []
        try:
            if pings := ask(found.folder, {"command": "ping"}, _PATIENCE_S):
                if not pings[0]["alive"]:
                    raise NoAnswer
                answers = ask(
                    found.folder, {"command": "stop", "by": by, "stored": self.stopped}, _SLOWEST_BOARD_S
                )
        except NoAnswer:
            self.daemon = "frozen"
        except PermissionError:
            warn(closed_to_us(found))
        if answers:
            self.daemon, self.stopped = "running", self.stopped or answers[0]["stored"]
            self.off, self.not_off = answers[0]["off"], answers[0]["not_off"]
        if not self.off and not self.not_off:  # no daemon has the ports
            self.switch_off(found)
        if not self.stopped:
            self.problems.append(
                f"The stop could not be stored ({stores[0].error}), so it will not outlast a restart."
            )
        if problem := sharing.result():
            warn(problem)
        if self.daemon == "none" and (problem or not found.redis_url):
            self.doubt_if_locked(found)

    def doubt_if_locked(self, found: StateLocator) -> None:
        """A daemon that we cannot reach would undo our off."""
        if ports := locked_ports(found):
            self.stopped = False
            self.problems.append(
                f"Another program has {', '.join(ports)}, and MAY SWITCH CHARGERS ON AGAIN. "
                "If it is a daemon, its "
                f"state is not in {found.folder}: run this as its user, with its testbed file, or end it."
            )

    def switch_off(self, found: StateLocator) -> None:
        if found.problem:
            warn(str(found.problem))
            warn("the boards of the last run are switched off instead.")
        faults = switch_boards_off(found)
        self.off = [board for board, fault in faults.items() if fault is None]
        self.not_off = {board: fault for board, fault in faults.items() if fault}

    def finish(self, as_json: bool, lines: list[str]) -> None:
        if self.daemon == "frozen":
            lines.append("The daemon does not answer, so the boards were switched directly.")
        lines += [f'board "{board}": off' for board in self.off]
        if not self.off and not self.not_off:
            lines.append("There is no physical board to switch.")
        report(as_json, asdict(self), lines)
        warn_not_off(self.not_off)
        for problem in self.problems:
            warn(problem, "error")
        if self.not_off or self.problems:
            raise typer.Exit(1)

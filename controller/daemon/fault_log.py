"""The faults that are present now, and since when. Each is logged when it starts and when it ends."""

import logging

from chargectl.controller.report.fault_kinds import FaultKind, Faults, fault_lines
from chargectl.controller.report.status import FaultStatus
from chargectl.controller.report.words import duration, some

log = logging.getLogger(__name__)


class PresentFaults:
    def __init__(self) -> None:
        self.by_key: dict[tuple[FaultKind, str], FaultStatus] = {}

    def update(self, present: Faults, time: float) -> None:
        since = {key: fault["since"] for key, fault in self.by_key.items()}
        self.by_key = {
            (kind, name): FaultStatus(
                kind=kind.value, id=name, text=text, since=since.get((kind, name), time)
            )
            for (kind, name), text in present.items()
        }

    def listed(self) -> list[FaultStatus]:
        return list(self.by_key.values())


class FaultLog(PresentFaults):
    _down: frozenset[str] = frozenset()

    def update(self, present: Faults, time: float, down: frozenset[str] = frozenset()) -> None:
        """`down` has the ids of the sensors that are down, since "going down" is a fault of the same kind."""
        before, went_down, self._down = self.by_key, down - self._down, down
        super().update(present, time)
        # A planner that was only late at first may then raise, and its author needs to see what it raised.
        started = [
            fault
            for key, fault in self.by_key.items()
            if key not in before
            or (key[0] is FaultKind.PLANNER and fault != before[key])
            or (key[0] is FaultKind.DOWN and key[1] in went_down)
        ]
        for line in fault_lines(started):
            log.warning("fault: %s", line)
        ended: dict[FaultKind, list[FaultStatus]] = {}
        for key, fault in before.items():
            if key not in present:
                ended.setdefault(key[0], []).append(fault)
        for kind, faults in ended.items():
            lasted = duration(max(time - min(fault["since"] for fault in faults), 0))
            ids = some([fault["id"] for fault in faults])
            log.info('fault over after %s: "%s"%s', lasted, kind, f" of {ids}" if ids else "")

"""What is wrong now. A fault is logged once when it starts, and once when it ends."""

import logging
from collections.abc import Iterator, Mapping

from chargectl.controller.report.status import Faults, FaultStatus
from chargectl.controller.report.words import counted, duration, some

log = logging.getLogger(__name__)

_TOLD_SINGLY = 5  # of one kind; more are told as one


class FaultLog:
    def __init__(self) -> None:
        self._texts: Faults = {}
        self._since: dict[tuple[str, str], float] = {}

    def update(self, present: Faults, time: float) -> None:
        for _, text in _grouped({key: text for key, text in present.items() if self._is_news(key, text)}):
            log.warning("fault: %s", text)
        ended = {key: text.split(": ")[0] for key, text in self._texts.items() if key not in present}
        for key, text in _grouped(ended):
            log.info("fault over after %s: %s", duration(max(time - self._since[key], 0)), text)
        self._texts, self._since = present, {key: self._since.get(key, time) for key in present}

    def _is_news(self, key: tuple[str, str], text: str) -> bool:
        """A planner that was late at first may then raise, and its author needs to see what."""
        return key not in self._texts or (key[0] == "planner" and text != self._texts[key])

    def listed(self) -> list[FaultStatus]:
        return [
            {"kind": key[0], "id": key[1], "text": text, "since": self._since[key]}
            for key, text in _grouped(self._texts)
        ]


def _grouped(faults: Mapping[tuple[str, str], str]) -> Iterator[tuple[tuple[str, str], str]]:
    kinds: dict[str, list[tuple[str, str]]] = {}
    for key in faults:
        kinds.setdefault(key[0], []).append(key)
    for first, *others in kinds.values():
        if len(others) < _TOLD_SINGLY or first[0] == "board":
            yield from ((key, faults[key]) for key in (first, *others))
        else:
            yield (
                first,
                f"{faults[first]} (and likewise {counted(len(others), 'other')}: "
                f"{some([key[1] for key in others])})",
            )

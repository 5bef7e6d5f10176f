"""The record's inputs, fed through the real core again."""

import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from chargectl.config.errors import InputError
from chargectl.config.schema import Testbed
from chargectl.controller.core.core import Core, Event
from chargectl.controller.core.messages import Proposal
from chargectl.controller.planners.problem import Deadline
from chargectl.controller.policy.policy import PlanRequest, Policy
from chargectl.controller.storage.blobs import DamagedBlob, unpack_arrays
from chargectl.controller.storage.record import Checkpoint, RecordReader
from chargectl.model.arrays import Bools
from chargectl.model.state import restore

DETERMINISTIC = ("wgp", "greedy", "balanced", "random", "all-on")  # the others depend on the clock
_INPUTS = ("hear", "report", "set_flags", "hold", "step", "interrupt")


@dataclass(frozen=True)
class Decision:
    period: int
    time: float
    recorded_planner: str
    planner: str
    recorded: list[str]
    replayed: list[str]


class _Replay:
    """The state follows what really happened, so every period is judged from the readings that it had."""

    def __init__(self, chapter: Checkpoint, changes: Mapping[str, Any]) -> None:
        recorded = Testbed.model_validate(chapter.settings)
        self.recorded_planner = recorded.control.planner
        self.testbed = recorded.model_copy(update={"control": recorded.control.model_copy(update=changes)})
        try:
            arrays = unpack_arrays(chapter.state)
        except DamagedBlob as error:
            raise InputError(f"The record is damaged ({error}). Replay a later time with --since.") from None
        self._policy = Policy(self.testbed)
        restore(self._policy, arrays, "strategist.")
        self._policy.refresh()
        self.core = Core(self.testbed, self._policy.knowledge, 0.0)
        restore(self.core, arrays, "core.")
        self._brief: PlanRequest | None = None

    def play(self, journal: list[Event]) -> tuple[list[str], list[str]]:
        """The recorded and the replayed set of the journal's decision."""
        sets = np.zeros((2, len(self.testbed.chargers)), bool)
        for name, *arguments in journal:
            if name == "situation":
                self._brief = self._policy.study(self.core.situation(*arguments))
            elif name == "decide":
                sets[:] = self._decide(*arguments)
            elif name in _INPUTS:
                getattr(self.core, name)(*arguments)
        self.core.journal.clear()
        recorded, replayed = (np.array(self.testbed.charger_ids)[on].tolist() for on in sets)
        return recorded, replayed

    def _decide(self, at: float, made: list[Any] | None) -> tuple[Bools, Bools]:
        ours = theirs = None
        if made and self._brief:
            on, by, probe_for, stood_in = made
            ours = self._propose(
                self._brief, stood_in and self.recorded_planner == self.testbed.control.planner
            )
            theirs = replace(ours, on=np.isin(np.arange(len(ours.on)), on), by=by, probe_for=probe_for)
            ours = theirs if by == "calibrate" else ours
        chosen = self.core.choose(at, ours)
        self.core.decide(at, theirs)
        return self.core.planned, chosen

    def _propose(self, brief: PlanRequest, stood_in: bool) -> Proposal:
        if stood_in:
            return self._policy.stand_in(brief, "was late")
        return self._policy.propose(brief, Deadline.after(self.testbed.control.budget_s, time.perf_counter))


def replay(
    record: RecordReader, since: float, until: float, changes: Mapping[str, Any]
) -> Iterator[Decision]:
    """`changes` are to `[control]`. Periods whose earlier history is no longer kept are passed over."""
    for chapter in record.chapters(since, until):
        run = _Replay(chapter, changes)
        for number, at, journal in record.journals(chapter.id):
            if number != run.core.period + 1 or at > until:
                break
            sets = run.play(journal)
            if at >= since:
                yield Decision(number, at, run.recorded_planner, run.testbed.control.planner, *sets)

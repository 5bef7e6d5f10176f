"""The record's inputs, fed through the real core again."""

import time
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from chargectl.config.errors import InputError
from chargectl.controller.core.core import Core
from chargectl.controller.core.events import PeriodBegan, PlanningBegan
from chargectl.controller.core.messages import Grounds, Proposal
from chargectl.controller.planners.problem import Deadline, abilities_of
from chargectl.controller.planners.registry import PLANNERS
from chargectl.controller.policy.goals import make_policy
from chargectl.controller.policy.policy import PlanRequest
from chargectl.controller.report.set_names import SetNames, set_in_words
from chargectl.controller.storage.arrays import unpack_arrays
from chargectl.controller.storage.blobs import DamagedBlob
from chargectl.controller.storage.checkpoint import checkpoint_version, recorded_testbed, restore_checkpoint
from chargectl.controller.storage.journal import read_journal
from chargectl.controller.storage.record_reader import Checkpoint, RecordReader
from chargectl.controller.storage.recorded_paths import found_in

_BY_NO_PLANNER = ("calibrate", "level")


@dataclass(frozen=True)
class Decision:
    period: int
    time: float
    recorded_planner: str
    planner: str
    recorded: list[str]
    replayed: list[str]
    stood_in: bool  # WGP stood in, both then and now, for a planner that had no answer
    as_recorded: bool  # its set is taken as it was, since this version cannot repeat the fit behind it
    recorded_phase_step: dict[str, int] | None  # None where no charger has steps
    replayed_phase_step: dict[str, int] | None

    @property
    def differs(self) -> bool:
        return (self.recorded, self.recorded_phase_step) != (self.replayed, self.replayed_phase_step)

    @property
    def is_repeatable(self) -> bool:
        return abilities_of(PLANNERS.load(self.planner)).repeatable

    def document(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if value is not None}

    def in_words(self) -> tuple[str, str]:
        """The recorded set, and the replayed one."""
        return (
            set_in_words({"on": self.recorded, "phase_step": self.recorded_phase_step or {}}) or "none",
            set_in_words({"on": self.replayed, "phase_step": self.replayed_phase_step or {}}) or "none",
        )


class _Replay:
    """The state follows what really happened, so every period is judged from the readings that it had."""

    def __init__(self, checkpoint: Checkpoint, changes: Mapping[str, Any], folder: Path) -> None:
        arrays = unpack_arrays(checkpoint.state)
        recorded = recorded_testbed(found_in(checkpoint.settings, folder), checkpoint_version(arrays))
        self.recorded_planner = recorded.control.planner
        self.testbed = recorded.model_copy(update={"control": recorded.control.model_copy(update=changes)})
        if "planner" not in changes:
            _require(self.recorded_planner)
        self._policy = make_policy(self.testbed)
        self.core = Core(self.testbed, self._policy.learning.knowledge, 0.0)
        restore_checkpoint(arrays, self.core, self._policy.learning)
        # The learners that wrote versions 1 and 2 fitted the same readings differently.
        self._other_fit = checkpoint_version(arrays) < 3 and self.testbed.radio.model == "learned"
        self.as_recorded = False
        self._request: PlanRequest | None = None
        self.stood_in = False  # whether WGP stood in for the planner in the period last played

    def play(self, journal: list[Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """The recorded and the replayed set of the journal's period."""
        core, names, count = self.core, SetNames(self.testbed), len(self.testbed.chargers)
        recorded = replayed = names.period(np.zeros(count, bool), None)
        self.stood_in = self.as_recorded = False
        for event in read_journal(journal, count):
            if isinstance(event, PeriodBegan):
                theirs, ours = self._proposals(event.proposal)
                replayed = names.period(core.would_admit(event.at, ours).on, ours.steps if ours else None)
                core.handle(PeriodBegan(event.at, theirs))
                recorded = names.period(core.planned, core.interlock.planned_steps)
            else:
                core.handle(event)
            if isinstance(event, PlanningBegan):
                self._request = self._policy.study(core.situation(event.boundary))
        core.journal.clear()
        return recorded, replayed

    def _proposals(self, recorded: Proposal | None) -> tuple[Proposal | None, Proposal | None]:
        """The recorded one, with what it was made from, and our own."""
        if recorded is None or self._request is None:
            return None, None
        if recorded.grounds is Grounds.SCRIPT:  # no planner had a part in it
            scripted = replace(recorded, knowledge=self._request.knowledge)
            return scripted, scripted
        trouble = recorded.trouble if self.recorded_planner == self.testbed.control.planner else None
        # A planner that raised is run again, to show its error. One that was late is not: it may never end.
        if not trouble or trouble.error:
            ours = self._policy.propose(
                self._request, Deadline.after(self.testbed.control.budget_s, time.perf_counter)
            )
        if trouble:
            ours = self._policy.stand_in(self._request)
            self.stood_in = True
        theirs = replace(
            ours, on=recorded.on, steps=recorded.steps, by=recorded.by, probe_for=recorded.probe_for
        )
        if self._other_fit and self.recorded_planner == self.testbed.control.planner:
            self.as_recorded = recorded.by not in _BY_NO_PLANNER and not np.array_equal(ours.on, recorded.on)
        return theirs, theirs if recorded.by in _BY_NO_PLANNER or self.as_recorded else ours


def _require(planner: str) -> None:
    try:
        PLANNERS.load(planner)
    except InputError as error:
        raise InputError(
            f'The record was made with the planner "{planner}", which cannot be loaded now: {error} '
            "Put its file beside the testbed file, or name it with --planner."
        ) from None


def replay(
    record: RecordReader, since: float, until: float, changes: Mapping[str, Any], folder: Path = Path()
) -> Iterator[Decision]:
    """`changes` are to `[control]`, and `folder` is the testbed file's.

    Periods whose earlier history is no longer kept are passed over.
    """
    try:
        for checkpoint in record.checkpoints(since, until):
            run = _Replay(checkpoint, changes, folder.absolute())
            for number, at, journal in record.journals(checkpoint.id):
                if number != run.core.period + 1 or at > until:
                    break
                recorded, replayed = run.play(journal)
                if at >= since:
                    yield Decision(
                        period=number,
                        time=at,
                        recorded_planner=run.recorded_planner,
                        planner=run.testbed.control.planner,
                        recorded=recorded["on"],
                        replayed=replayed["on"],
                        stood_in=run.stood_in,
                        as_recorded=run.as_recorded,
                        recorded_phase_step=recorded.get("phase_step"),
                        replayed_phase_step=replayed.get("phase_step"),
                    )
    except DamagedBlob as error:
        raise InputError(f"The record is damaged ({error}). Replay a later time with --since.") from None

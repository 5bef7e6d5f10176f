"""The state that outlasts a run: when it is taken up, and when it is stored. Use it under the loop's lock."""

import math
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from chargectl.controller.core.core import Core
from chargectl.controller.core.events import PlanningBegan
from chargectl.controller.daemon.components import Components
from chargectl.controller.daemon.reporter import Snapshot
from chargectl.controller.daemon.state.restore import EarlierRun, Handover, read_earlier_run, read_restraints
from chargectl.controller.daemon.state.writer import LIVE_KEYS
from chargectl.controller.policy.learning import Learning
from chargectl.controller.report.fault_kinds import FaultKind, Faults
from chargectl.controller.storage.arrays import Arrays
from chargectl.controller.storage.checkpoint import checkpoint_of_core, checkpoint_of_learning
from chargectl.controller.storage.estimates import save_estimates
from chargectl.controller.storage.learned import save_learned
from chargectl.controller.storage.record_reader import RecordReader
from chargectl.controller.storage.restraints import Restraint, save_restraints

_RETRY_S = 2.0  # between tries to read a stored state that could not be read
_WRITE_PATIENCE_S = 1.0


class StatePersistence:
    def __init__(self, components: Components, core: Core, *, whole_round: bool) -> None:
        self._core, self._whole_round, self._folder = core, whole_round, components.folder
        self._writer = components.writer
        self._planning = components.planning
        self._reporter = components.reporter
        self._loading: Future[EarlierRun] | None = None
        self._retry_at = math.inf
        self._unrecorded_from: int | None = None  # the period since which the state has been unreadable
        self._holds_unknown_until = -math.inf
        self._has_period = False  # whether the record's last period is ours
        self.handover: Handover | None = None  # from the loop before a reload, or for the one after
        self.former_folders: list[Path] = []  # the last run's state folder, if that was another
        self.absent: list[Restraint] = []  # those of relays that have no charger in this testbed

    def begin_loading(self) -> None:
        """Start reading the stored state. Nothing is switched on until `poll` has restored it."""
        self.set_aside()
        self._core.interlock.starting = True
        self._loading = self._planning.between_studies(self._read)

    def set_aside(self) -> None:
        """Stop loading and storing the state, since another daemon owns it now or may have changed it."""
        self._loading, self._retry_at, self._has_period = None, math.inf, False
        if self._writer:
            self._writer.writable = False

    def poll(self, now: float) -> bool:
        """Restore the state once it has been read. Returns True at the pass from which periods can begin."""
        core = self._core
        if now >= self._retry_at and not self._loading:
            self._loading = self._planning.between_studies(self._read)
        if not (self._loading and self._loading.done()):
            return False
        earlier, self._loading, started = self._loading.result(), None, core.interlock.starting
        self.handover = None
        if started:
            self._planning.take()  # anything left over from before we stood by
            core.relays.assume_just_opened(now)
        elif earlier.unreadable:
            self._retry_at = now + _RETRY_S
            return False
        unrecorded = 0 if self._unrecorded_from is None else core.period - self._unrecorded_from
        if earlier.estimates:
            core.period = max(core.period, earlier.estimates.period + unrecorded)
        core.knowledge, core.interlock.starting = self._planning.policy.learning.knowledge, False
        self.absent = earlier.restore(core, now, whole_round=self._whole_round)
        was_corrupt = self._writer and self._writer.found_corrupt
        if earlier.restraints_lost or (was_corrupt and not earlier.restraints):
            self._holds_unknown_until = now + core.testbed.limits.max_hold_s
        self._retry_at = now + _RETRY_S if earlier.unreadable else math.inf
        self._unrecorded_from = core.period if earlier.unreadable else None
        if self._writer:
            self._writer.writable = not earlier.unreadable
        if earlier.former_restraints:  # the wiring note no longer says where they were
            self.former_folders = []
            self.store_restraints(now)
        if started:
            self._add_checkpoint(now)
        return started

    def faults(self, now: float) -> Faults:
        text = (
            "any hold off from before this start is lost: the stored state was damaged. "
            "Give it again if one was in force"
        )
        return {(FaultKind.HOLDS, ""): text} if now < self._holds_unknown_until else {}

    def after_period(self, now: float) -> None:
        if writer := self._writer:
            self._has_period = writer.writable
            if writer.wants_learned(now):
                writer.save_learned(now, self._planning.between_studies(save_learned))
            if (
                writer.wants_checkpoint(now)
                and self._core.proposal
                and not self._planning.busy
                and not self._core.outage.held
            ):
                self._add_checkpoint(now)

    def store_restraints(self, now: float) -> Future[bool]:
        """Store the holds and rests at once, so that a crash cannot lose them. Gives whether that worked."""
        writer, saved = self._writer, save_restraints(self._core, now, self.absent)

        def write() -> bool:
            with suppress(TimeoutError):
                if writer:
                    return writer.set_live({"restraints": saved.pack()}).result(_WRITE_PATIENCE_S)
            return False

        return self._reporter.then(write)

    def finish(self, snapshot: Snapshot) -> None:
        """At the end of a run: the last period's readings go on the record, and are learned from."""
        writer, core, now = self._writer, self._core, snapshot.now
        if not writer:
            return
        if self._has_period:
            journal = list(core.journal)
            self._reporter.then(lambda: writer.end_period(journal, snapshot.live()))
        else:
            self.store_restraints(now)
        core.handle(PlanningBegan(now))
        observations = core.situation(now).observations

        def learn_and_save(learning: Learning) -> Arrays | None:
            learning.observe(observations)
            return save_learned(learning)

        writer.save_learned(now, learned := self._planning.between_studies(learn_and_save))
        if core.leader and not core.interlock.starting:
            saved = save_estimates(core, now), save_restraints(core, now, self.absent)
            self.handover = Handover(*saved, learned)

    def _read(self, learning: Learning) -> EarlierRun:
        if writer := self._writer:
            stored = writer.load()
            if not (handover := self.handover):
                former = next(filter(None, map(read_restraints, self.former_folders)), None)
                return replace(
                    read_earlier_run(stored, learning, writer.keep_aside), former_restraints=former
                )
            live = (stored or {}) | handover.live()
            return replace(read_earlier_run(live, learning, writer.keep_aside), unreadable=stored is None)
        record = RecordReader(self._folder)  # a dry run, which stores nothing
        return read_earlier_run({k: v for k in LIVE_KEYS if (v := record.live(k))}, learning, None)

    def _add_checkpoint(self, now: float) -> None:
        self._core.journal.clear()
        if writer := self._writer:
            core = checkpoint_of_core(self._core)
            learning = self._planning.between_studies(checkpoint_of_learning)
            self._reporter.then(lambda: writer.add_checkpoint(now, core, learning))

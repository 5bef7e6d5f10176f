"""The state that outlasts a run: when it is taken up, and when it is stored. Use it under the loop's lock."""

import math
from concurrent.futures import Future

from chargectl.controller.core.core import Core
from chargectl.controller.core.events import PlanningBegan
from chargectl.controller.daemon.components import Components
from chargectl.controller.daemon.reporter import Snapshot
from chargectl.controller.daemon.state.restore import EarlierRun, read_live_state
from chargectl.controller.daemon.state.writer import LIVE_KEYS
from chargectl.controller.policy.learning import Learning
from chargectl.controller.storage.arrays import Arrays
from chargectl.controller.storage.checkpoint import checkpoint_of_core, checkpoint_of_learning
from chargectl.controller.storage.estimates import restore_estimates
from chargectl.controller.storage.learned import save_learned
from chargectl.controller.storage.record_reader import RecordReader
from chargectl.controller.storage.restraints import read_restraints, save_restraints

_RETRY_S = 2.0  # between tries to read a stored state that could not be read


class StatePersistence:
    def __init__(self, components: Components, core: Core, *, reloaded: bool) -> None:
        self._components, self._core, self._writer = components, core, components.writer
        self._whole_round, self._reloaded = components.options.finished is not None, reloaded
        self._planning = components.planning
        self._reporter = components.reporter
        self._loading: Future[EarlierRun] | None = None
        self._retry_at = math.inf
        self._unrecorded_from: int | None = None  # the period since which the state has been unreadable
        self._has_period = False  # whether the record's last period is ours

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

    def poll(self, now: float, boundary: float) -> bool:
        """Restore the state once it has been read. Returns True if periods can now begin, at `boundary`."""
        core = self._core
        if now >= self._retry_at and not self._loading:
            self._loading = self._planning.between_studies(self._read)
        if not (self._loading and self._loading.done()):
            return False
        earlier, self._loading, started = self._loading.result(), None, core.interlock.starting
        if started:
            self._planning.take()  # anything left over from before we stood by
            core.relays.assume_just_opened(now)
        elif earlier.unreadable:
            self._retry_at = now + _RETRY_S
            return False
        unrecorded = 0 if self._unrecorded_from is None else core.period - self._unrecorded_from
        if earlier.estimates:
            core.period = max(core.period, earlier.estimates.period + unrecorded)
            restore_estimates(core, earlier.estimates, whole_round=self._whole_round, reloaded=self._reloaded)
        core.knowledge, core.interlock.starting = self._planning.policy.learning.knowledge, False
        self._retry_at = now + _RETRY_S if earlier.unreadable else math.inf
        self._unrecorded_from = core.period if earlier.unreadable else None
        if self._writer:
            self._writer.writable = not earlier.unreadable
        if started:
            # A reload may take up an edited curve or table, so every sensor that was given up gets a new try.
            earlier.restrain(core, now, boundary, whole_round=self._whole_round, reloaded=self._reloaded)
            self._add_checkpoint(now)
        return started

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

    def store_restraints(self, now: float, boundary: float) -> None:
        """Store the rests at once, so that a crash cannot lose them."""
        if (writer := self._writer) and not self._core.interlock.starting:
            saved = save_restraints(self._core, now, boundary)
            self._reporter.then(lambda: writer.save_restraints(saved))

    def finish(self, snapshot: Snapshot) -> None:
        """At the end of a run: the last period's readings go on the record, and are learned from."""
        writer, core, now = self._writer, self._core, snapshot.now
        if not writer:
            return
        if self._has_period:
            journal = list(core.journal)
            self._reporter.then(lambda: writer.end_period(journal, snapshot.live()))
        self.store_restraints(now, snapshot.boundary)
        core.handle(PlanningBegan(now))
        observations = core.situation(now).observations

        def learn_and_save(learning: Learning) -> Arrays | None:
            learning.observe(observations)
            return save_learned(learning)

        writer.save_learned(now, self._planning.between_studies(learn_and_save))

    def _read(self, learning: Learning) -> EarlierRun:
        components, writer = self._components, self._writer
        if writer:
            live = writer.load()
        else:  # a dry run, which stores nothing
            live = {key: blob for key in LIVE_KEYS if (blob := RecordReader(components.folder).live(key))}
        from_redis = components.redis and components.redis.live("restraints")
        stored, known = live or {}, components.options.known
        if known is not None:
            stored = {key: blob for key, blob in stored.items() if key != "learned"}
        estimates = read_live_state(stored, learning, writer.keep_aside if writer else None)
        if known is not None and (then := read_live_state(known, learning, None)) and estimates:
            estimates = estimates.model_copy(update={"consumption": then.consumption})
        return EarlierRun(
            estimates,
            read_restraints(components.bench.restraints_file, from_redis or None),
            unreadable=live is None,
        )

    def _add_checkpoint(self, now: float) -> None:
        self._core.journal.clear()
        if writer := self._writer:
            core = checkpoint_of_core(self._core)
            learning = self._planning.between_studies(checkpoint_of_learning)
            self._reporter.then(lambda: writer.add_checkpoint(now, core, learning))

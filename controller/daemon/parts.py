"""All that surrounds the core in a daemon: how it is put together, and taken apart with everything off."""

import queue
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from config.schema import Testbed
from controller.core.saving import restore_learned, save_learned
from controller.core.status import Faults
from controller.core.strategist import Strategist, make_learner
from controller.daemon.archive import Archive
from controller.daemon.boards import Boards, NoBoards
from controller.daemon.intake import Intake
from controller.daemon.messenger import Messenger
from controller.daemon.reporter import Reporter
from controller.daemon.thinker import Thinker
from drivers.notify import Notifier
from drivers.storage.blobs import DamagedBlob, unpack_arrays, unpack_json
from drivers.storage.record import RecordReader
from drivers.storage.stops import Stops

if TYPE_CHECKING:
    from drivers.storage.lease import Lease


class Parts:
    def __init__(
        self,
        testbed: Testbed,
        strategist: Strategist,
        folder: Path,
        *,
        dry_run: bool = False,
        speaks: bool = True,
        uses_broker: bool = True,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        """Opens no port and no connection yet. With `speaks` false, nothing is published."""
        self.testbed = testbed
        self.folder, self.dry_run, self.speaks, self.clock = folder, dry_run, speaks, clock
        self.wakeups: queue.SimpleQueue[None] = queue.SimpleQueue()
        url = None if dry_run else testbed.store.redis_url
        self.stops = Stops(folder, shared=bool(testbed.store.redis_url))
        self.lease: Lease | None = None
        shared = None
        if url:
            from drivers.storage import lease
            from drivers.storage.shared import Shared

            shared = Shared.at(url, testbed.name)
            self.lease = lease.Lease(shared, self.stops, testbed.store.lease_s, clock)
        self.intake = Intake(testbed, clock)
        self.messenger = Messenger(testbed, self.intake, uses_broker)
        self.boards = (NoBoards if dry_run else Boards)(testbed, lambda: self.wakeups.put(None))
        self.thinker = Thinker(strategist, clock)
        self.archive = None if dry_run else Archive(testbed, folder, shared)
        self.reporter = Reporter(self.archive, self.messenger.announce)
        self.reporter.listeners.append(self.messenger.update_home_assistant)
        self.notifier = Notifier()
        self._loaded = False

    def load_state(self, strategist: Strategist) -> Any:
        """Restore the learned model, and return the saved estimates."""
        load = self.archive.load if self.archive else RecordReader(self.folder).live
        estimates = None
        for key in ("learned", "estimates"):
            if not (blob := load(key)):
                continue
            try:
                if key == "learned":
                    restore_learned(strategist, unpack_arrays(blob))
                else:
                    estimates = unpack_json(blob)
            except (DamagedBlob, LookupError, ValueError, TypeError) as error:
                if key == "learned" and strategist.learner:
                    strategist.learner = make_learner(self.testbed)
                    strategist.refresh()
                if self.archive:
                    self.archive.keep_aside(key, blob, error)
        self._loaded = True
        return estimates

    def faults(self) -> Faults:
        faults = self.boards.faults() | self.messenger.faults() | self.intake.faults()
        if self.archive:
            faults |= self.archive.faults()
        if self.lease and self.lease.error:
            faults["redis", ""] = (
                f"{self.lease.error}. Without the lease, everything is off. Check [store] redis_url"
            )
        if self.stops.unsaved:
            faults["stop", ""] = (
                f"the stop is not stored: {self.stops.error}. It will not outlast this daemon"
            )
        return faults

    def close(self, period: int) -> dict[str, str]:
        """Off comes first. Returns why each board that did not confirm it did not."""
        self.notifier.send("STOPPING=1")
        not_off = self.boards.close()
        self.reporter.close()
        if self.archive and self._loaded and not (self.lease and self.lease.taken):
            unknown = [charger.id for charger in self.testbed.chargers if charger.board in not_off]
            self.archive.add_switch(period, [], unknown, "ended", "the daemon has ended")
            self.archive.save_learned(self.clock(), self.thinker.between_studies(save_learned))
        self.thinker.close()
        if self.archive:
            self.archive.close()
        self.messenger.close()
        if self.lease:
            self.lease.close(everything_off=not not_off)
        return not_off

"""All that surrounds the core in a daemon: how it is put together, and taken apart with everything off."""

import queue
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from chargectl.config.schema import Testbed
from chargectl.controller.daemon.archive import Archive
from chargectl.controller.daemon.boards import Boards, NoBoards
from chargectl.controller.daemon.intake import Intake
from chargectl.controller.daemon.mqtt_api import MqttApi
from chargectl.controller.daemon.planning import PlanningWorker
from chargectl.controller.daemon.reporter import Reporter
from chargectl.controller.policy.policy import Policy, make_learner
from chargectl.controller.report.status import Faults
from chargectl.controller.storage.blobs import DamagedBlob, unpack_arrays, unpack_json
from chargectl.controller.storage.record import RecordReader
from chargectl.controller.storage.saving import restore_learned, save_learned
from chargectl.controller.storage.stops import Stops
from chargectl.drivers.notify import Notifier
from chargectl.drivers.relays.reports import OffOutcome

if TYPE_CHECKING:
    from chargectl.controller.storage.lease import Lease


class Components:
    def __init__(
        self,
        testbed: Testbed,
        policy: Policy,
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
        self.stops = Stops(folder)
        self.lease: Lease | None = None
        shared = None
        if url:
            from chargectl.controller.storage import lease
            from chargectl.controller.storage.shared import Shared

            shared = Shared.at(url, testbed.name, testbed.store.password_file, testbed.store.password_env)
            self.lease = lease.Lease(shared, self.stops, testbed.store.lease_s, clock)
        self.intake = Intake(testbed, clock)
        self.mqtt = MqttApi(testbed, self.intake, uses_broker)
        self.boards = (NoBoards if dry_run else Boards)(testbed, lambda: self.wakeups.put(None))
        self.planning = PlanningWorker(policy, clock)
        self.archive = None if dry_run else Archive(testbed, folder, shared)
        self.reporter = Reporter(self.archive, self.mqtt.announce)
        self.reporter.listeners.append(self.mqtt.update_home_assistant)
        self.notifier = Notifier()
        self._loaded = False

    def load_state(self, policy: Policy) -> Any:
        """Restore the learned model, and return the saved estimates."""
        load = self.archive.load if self.archive else RecordReader(self.folder).live
        estimates = None
        for key in ("learned", "estimates"):
            if not (blob := load(key)):
                continue
            try:
                if key == "learned":
                    restore_learned(policy, unpack_arrays(blob))
                else:
                    estimates = unpack_json(blob)
            except (DamagedBlob, LookupError, ValueError, TypeError) as error:
                if key == "learned" and policy.learner:
                    policy.learner = make_learner(self.testbed)
                    policy.refresh()
                if self.archive:
                    self.archive.keep_aside(key, blob, error)
        self._loaded = True
        return estimates

    def faults(self) -> Faults:
        faults = self.boards.faults() | self.mqtt.faults() | self.intake.faults()
        if self.archive:
            faults |= self.archive.faults()
        if self.lease and self.lease.error:
            faults["redis", ""] = (
                f"{self.lease.error}. Without the lease, everything is off. Check [store] redis_url"
            )
        return faults

    def close(self, period: int) -> dict[str, OffOutcome]:
        """Off comes first. Returns how it ended on each board."""
        self.notifier.send("STOPPING=1")
        outcomes = self.boards.close()
        not_off = [board for board, outcome in outcomes.items() if outcome.failed]
        self.reporter.close()
        if self.archive and self._loaded and not (self.lease and self.lease.taken):
            unknown = [charger.id for charger in self.testbed.chargers if charger.board in not_off]
            self.archive.add_switch(period, [], unknown, "ended", "the daemon has ended")
            self.archive.save_learned(self.clock(), self.planning.between_studies(save_learned))
        self.planning.close()
        if self.archive:
            self.archive.close()
        self.mqtt.close()
        if self.lease:
            self.lease.close(everything_off=not not_off)
        return outcomes

"""The parts of a daemon around its core: those that last a whole run, and those that a reload replaces."""

import queue
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from chargectl.config.schema import Testbed
from chargectl.controller.core.core import Core
from chargectl.controller.daemon.api.mqtt import MqttApi, session_name
from chargectl.controller.daemon.api.mqtt_commands import Obey
from chargectl.controller.daemon.boards import Boards
from chargectl.controller.daemon.intake import Intake
from chargectl.controller.daemon.planning import PlanningWorker
from chargectl.controller.daemon.reporter import Reporter
from chargectl.controller.daemon.state.writer import StateWriter
from chargectl.controller.policy.policy import Policy
from chargectl.controller.report.fault_kinds import FaultKind, Faults
from chargectl.controller.report.status import Status
from chargectl.controller.shutoff.folder_lock import is_claimed
from chargectl.controller.shutoff.stops import Stops
from chargectl.drivers.clock import Clock, now
from chargectl.drivers.notify import Notifier

if TYPE_CHECKING:
    from chargectl.controller.daemon.redis_lease import Lease
    from chargectl.controller.storage.redis_state import RedisState

# Starts emulators for a testbed's `sim` boards, and gives the testbed that points at them.
# Its second argument takes each simulated reading, as a sensor's number and joules.
Emulate = Callable[[Testbed, Callable[[int, float], None]], AbstractContextManager[Testbed]]


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """What a command asks of one run of the daemon, beside what the testbed file says."""

    folder: Path  # the state folder
    config: Path | None = None  # the testbed file, if there is one
    dry_run: bool = False
    # An attended run ends rather than wait as a standby, since it would then begin with nobody watching.
    attended: bool = False
    label: str | None = None
    # The run ends at the first boundary between periods at which this returns True.
    finished: Callable[[Core, float], bool] | None = None
    on_period: Callable[[Status], None] | None = None
    emulate: Emulate | None = None
    uses_broker: bool = True
    clock: Clock = now


class RunResources:
    """The parts that a reload leaves in place. If the lease were handed back, a standby would take it."""

    def __init__(self, testbed: Testbed, options: RunOptions) -> None:
        self.options, self.stops, self.notifier = options, Stops(options.folder), Notifier()
        self.emulators = ExitStack()  # holds the emulators that the latest `Components` started
        self.redis: RedisState | None = None
        self.lease: Lease | None = None
        if (store := testbed.store).redis_url and not options.dry_run:
            from chargectl.controller.daemon import redis_lease
            from chargectl.controller.storage import redis_state

            self.redis = redis_state.RedisState.at(
                store.redis_url, testbed.name, store.password_file, store.password_env
            )
            self.lease = redis_lease.Lease(self.redis, self.stops, store.lease_s, options.clock)


class Components:
    """What is built from one version of the testbed file. It opens no port and no connection yet."""

    def __init__(
        self, policy: Policy, resources: RunResources, *, obey: Obey, on_status: Callable[[Status], None]
    ) -> None:
        """`obey` carries out the commands that come over MQTT, and `on_status` gets each period's status."""
        self.options = options = resources.options
        self.folder, self.dry_run, self.clock = options.folder, options.dry_run, options.clock
        self.stops, self.lease, self.notifier = resources.stops, resources.lease, resources.notifier
        # A dry run publishes nothing beside a real daemon, whose topics it would share.
        self.speaks = not (options.dry_run and is_claimed(options.folder))
        self.wakeups: queue.SimpleQueue[None] = queue.SimpleQueue()
        testbed = policy.testbed
        self.intake = Intake(testbed, self.clock)
        uses_broker = options.uses_broker and (not testbed.is_simulated or "mqtt" in testbed.model_fields_set)
        self.mqtt = MqttApi(testbed, self.intake, used=uses_broker, obey=obey, session=self._mqtt_session)
        resources.emulators.close()
        if options.emulate and any(board.driver == "sim" for board in testbed.boards):
            testbed = resources.emulators.enter_context(options.emulate(testbed, self.intake.simulated))
        self.testbed = testbed
        self.boards = Boards(testbed, lambda: self.wakeups.put(None))
        self.planning = PlanningWorker(policy, self.clock)
        self.writer = None if self.dry_run else StateWriter(testbed, self.folder, resources.redis)
        self.reporter = Reporter(self.writer, self.mqtt, on_status)

    def faults(self) -> Faults:
        faults = self.boards.faults() | self.mqtt.faults() | self.intake.faults() | self.planning.faults()
        if self.writer:
            faults |= self.writer.faults()
        if self.lease and self.lease.error:
            faults[FaultKind.REDIS, ""] = (
                f"{self.lease.error}. Without the lock, everything is off. Check [store] redis_url"
            )
        return faults

    def close(self) -> None:
        """Call it once the boards are closed."""
        self.reporter.close()
        self.planning.close()
        if self.writer:
            self.writer.close()
        self.mqtt.close()

    def _mqtt_session(self) -> str | None:
        """The persistent session in which the broker keeps stops for us, if this daemon may use it.

        Only the holder of the lease may, since two clients in one session disconnect each other.
        """
        if not self.options.config or self.dry_run or (self.lease and not self.lease.is_held):
            return None
        return session_name(self.testbed, self.folder)

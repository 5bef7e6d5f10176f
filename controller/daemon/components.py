"""The parts of a daemon around its core: those that last a whole run, and those that a reload replaces."""

import math
import queue
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from typing import TYPE_CHECKING

from chargectl.config.schema import Testbed
from chargectl.controller.core.core import Core
from chargectl.controller.daemon.api.mqtt import MqttApi
from chargectl.controller.daemon.api.mqtt_commands import MqttCommands, Obey, Session, session_name
from chargectl.controller.daemon.boards import Boards
from chargectl.controller.daemon.intake import Intake
from chargectl.controller.daemon.planning import PlanningWorker
from chargectl.controller.daemon.reporter import Reporter
from chargectl.controller.daemon.state.writer import StateWriter
from chargectl.controller.policy.policy import Policy
from chargectl.controller.report.fault_kinds import FaultKind, Faults
from chargectl.controller.report.status import Status
from chargectl.controller.shutoff.bench import Bench
from chargectl.controller.shutoff.inputs import Inputs
from chargectl.drivers.clock import Clock, now
from chargectl.drivers.control import board_keys, file_keys, find
from chargectl.drivers.notify import Notifier

if TYPE_CHECKING:
    from chargectl.controller.daemon.redis_lease import Lease

# Starts emulators for a testbed's `sim` boards, and gives the testbed that points at them.
# Its second argument takes each simulated reading, as a sensor's number and joules.
Emulate = Callable[[Testbed, Callable[[int, float], None]], AbstractContextManager[Testbed]]


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """What a command asks of one run of the daemon, beside what the testbed file says."""

    bench: Bench
    dry_run: bool = False
    # An attended run ends rather than wait as a standby, since it would then begin with nobody watching.
    attended: bool = False
    label: str | None = None
    # The run ends at the first boundary between periods at which this returns True.
    finished: Callable[[Core, float], bool] | None = None
    ends_at: float = math.inf  # It ends then in any case, even within a period.
    # With these, the run starts from this learned model and these consumptions, in place of the stored ones.
    known: Mapping[str, bytes] | None = None
    inputs: Inputs | None = None  # that the caller keeps listening to, from one run to the next
    on_period: Callable[[Status], None] | None = None
    emulate: Emulate | None = None
    uses_broker: bool = True
    clock: Clock = now


class RunResources:
    """The parts that a reload leaves in place. If the lease were handed back, a standby would take it."""

    def __init__(self, testbed: Testbed, options: RunOptions) -> None:
        self.options, self.notifier = options, Notifier()
        self.commands: MqttCommands | None = None  # of the loop that runs
        self.inputs: Inputs | None = None
        self.redis = None if options.dry_run else options.bench.redis()
        self.lease: Lease | None = None
        if self.redis:
            from chargectl.controller.daemon import redis_lease

            inhibits = options.bench.inhibits
            self.lease = redis_lease.Lease(self.redis, inhibits, testbed.store.lease_s, options.clock)


class Components:
    """What is built from one version of the testbed file. It opens no port and no connection yet."""

    def __init__(
        self, policy: Policy, resources: RunResources, *, obey: Obey, on_status: Callable[[Status], None]
    ) -> None:
        """`obey` carries out the commands that come over MQTT, and `on_status` gets each period's status."""
        self.options = options = resources.options
        self.bench, self.dry_run, self.clock = options.bench, options.dry_run, options.clock
        self.redis, self.lease, self.notifier = resources.redis, resources.lease, resources.notifier
        testbed = policy.testbed
        self.folder, self._locations = self.bench.record_of(testbed), testbed.locations()
        self._path_keys = [*file_keys(self.bench.config), str(self.folder.resolve())]
        # A dry run publishes nothing beside a real daemon, whose topics it would share.
        self.speaks = not (options.dry_run and find(self.claims()))
        self.wakeups: queue.SimpleQueue[None] = queue.SimpleQueue()
        self.intake, self.commands = Intake(testbed, self.clock), None
        name, lease = None if self.dry_run else session_name(testbed, self.folder), self.lease
        # Two clients in one session disconnect each other, so only the holder of the lease may use it.
        session = Session(name, lambda: not lease or lease.held_last)
        has_broker = not testbed.is_simulated or "mqtt" in testbed.model_fields_set
        used, self.inputs = options.uses_broker and has_broker, None
        if has_broker and testbed.limits.off_while:
            self.inputs = options.inputs or Inputs(testbed, self.clock).unless_like(resources.inputs)
        if used and not testbed.mqtt.telemetry_only:
            self.commands = MqttCommands(testbed, obey, session, self.intake.reader.filters)
            self.commands = self.commands.unless_like(resources.commands)
        self.mqtt = MqttApi(testbed, self.intake, self.commands, used=used, session=session)
        with ExitStack() as emulators:
            if options.emulate and any(board.driver == "sim" for board in testbed.boards):
                testbed = emulators.enter_context(options.emulate(testbed, self.intake.simulated))
            self.testbed = testbed
            self.boards = Boards(testbed, lambda: self.wakeups.put(None))
            self.planning = PlanningWorker(policy, self.clock)
            self.writer = None if self.dry_run else StateWriter(testbed, self.folder, self.bench, self.redis)
            self.reporter = Reporter(self.writer, self.mqtt, on_status)
            self._emulators = emulators.pop_all()

    def claims(self) -> list[str]:
        """The file, the state folder and the boards, each of which only one daemon of a host may have."""
        return [*self._path_keys, *board_keys(self._locations)]

    def faults(self) -> Faults:
        faults = self.boards.faults() | self.mqtt.faults() | self.intake.faults() | self.planning.faults()
        if self.inputs:
            faults |= {(FaultKind.INPUT, key): text for key, text in self.inputs.faults(self.clock()).items()}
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
        self._emulators.close()

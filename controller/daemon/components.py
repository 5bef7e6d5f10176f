"""All that surrounds the core in a daemon: how it is put together, and taken apart."""

import queue
from pathlib import Path

from chargectl.config.schema import Testbed
from chargectl.controller.daemon.api.mqtt import MqttApi
from chargectl.controller.daemon.boards import Boards
from chargectl.controller.daemon.intake import Intake
from chargectl.controller.daemon.lasting import Lasting
from chargectl.controller.daemon.planning import PlanningWorker
from chargectl.controller.daemon.reporter import Reporter
from chargectl.controller.daemon.state.writer import StateWriter
from chargectl.controller.policy.policy import Policy
from chargectl.controller.report.fault_kinds import FaultKind, Faults
from chargectl.drivers.clock import Clock, now


class Components:
    def __init__(
        self,
        testbed: Testbed,
        policy: Policy,
        folder: Path,
        *,
        dry_run: bool = False,
        attended: bool = False,
        speaks: bool = True,
        uses_broker: bool = True,
        label: str | None = None,
        clock: Clock = now,
        lasting: Lasting | None = None,
    ) -> None:
        """Opens no port and no connection yet. With `speaks` false, nothing is published.

        An `attended` run never waits as a standby, since it would then begin with nobody watching.
        """
        self.testbed, self.label, self.attended = testbed, label, attended
        self.folder, self.dry_run, self.speaks, self.clock = folder, dry_run, speaks, clock
        self.wakeups: queue.SimpleQueue[None] = queue.SimpleQueue()
        self.lasting = lasting = lasting or Lasting(testbed, folder, dry_run=dry_run, clock=clock)
        self.stops, self.lease, self.notifier = lasting.stops, lasting.lease, lasting.notifier
        self.intake = Intake(testbed, clock)
        self.mqtt = MqttApi(testbed, self.intake, uses_broker)
        self.boards = Boards(testbed, lambda: self.wakeups.put(None))
        self.planning = PlanningWorker(policy, clock)
        self.archive = None if dry_run else StateWriter(testbed, folder, lasting.shared)
        self.reporter = Reporter(self.archive, self.mqtt.announce)
        self.reporter.listeners.append(self.mqtt.update_home_assistant)

    def faults(self) -> Faults:
        faults = self.boards.faults() | self.mqtt.faults() | self.intake.faults() | self.planning.faults()
        if self.archive:
            faults |= self.archive.faults()
        if self.lease and self.lease.error:
            faults[FaultKind.REDIS, ""] = (
                f"{self.lease.error}. Without the lease, everything is off. Check [store] redis_url"
            )
        return faults

    def close(self) -> None:
        """After the boards. What is `lasting` stays."""
        self.reporter.close()
        self.planning.close()
        if self.archive:
            self.archive.close()
        self.mqtt.close()

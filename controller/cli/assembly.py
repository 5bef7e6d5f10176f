"""A daemon with all that commands add to it: emulators for `sim` boards, the dashboard, reloading."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from chargectl.controller.core.core import Core
from chargectl.controller.daemon.components import Components
from chargectl.controller.daemon.lasting import Lasting
from chargectl.controller.daemon.reload.edited_files import WatchedFiles
from chargectl.controller.daemon.reload.reloader import Reloader
from chargectl.controller.daemon.service import Service, serving
from chargectl.controller.policy.policy import Policy
from chargectl.controller.shutoff.folder_lock import is_claimed
from chargectl.controller.web.server import Server


class Assembly:
    def __init__(
        self, folder: Path, *, attended: bool = False, dry_run: bool = False, label: str | None = None
    ) -> None:
        self._folder, self._attended, self._dry_run, self._label = folder, attended, dry_run, label
        self.emulators = ExitStack()  # of the latest `components`

    def components(self, policy: Policy, lasting: Lasting | None = None) -> Components:
        self.emulators.close()
        testbed, bench = policy.testbed, None
        pretend = [board for board in testbed.boards if board.driver == "sim"]
        # Simulated readings must never be grounds for switching a real transmitter.
        simulated = bool(pretend) and len(pretend) == len(testbed.boards)
        if pretend:
            from chargectl.sim.bench import Bench, on_ports, ports_in
            from chargectl.sim.world import make_world

            ports = self.emulators.enter_context(tempfile.TemporaryDirectory(prefix="chargectl-"))
            paths = ports_in(Path(ports), pretend)
            world = make_world(testbed, "exact", 0) if simulated else None
            bench = self.emulators.enter_context(Bench(testbed, world, 0, paths))
            testbed = on_ports(testbed, paths)
        components = Components(
            testbed,
            policy,
            self._folder,
            dry_run=self._dry_run,
            attended=self._attended and not self._dry_run,
            speaks=not (self._dry_run and is_claimed(self._folder)),
            uses_broker=not simulated or "mqtt" in testbed.model_fields_set,
            label=self._label,
            lasting=lasting,
        )
        if bench:
            bench.report = components.intake.simulated
        return components

    @contextmanager
    def serving(
        self, policy: Policy, sources: WatchedFiles | None, finished: Callable[[Core, float], bool] | None
    ) -> Iterator[Service]:
        """Within the block, call `loop.run`. There are no `sources` for a testbed that has no file."""
        with self.emulators, ExitStack() as stack:
            components = self.components(policy)
            self._server = Server(policy.testbed.http)
            stack.callback(lambda: self._server.close())
            service = stack.enter_context(serving(components, sources.config if sources else None, finished))
            if sources:
                self.reloader = stack.enter_context(closing(Reloader(service, sources)))
            service.more_faults.append(lambda: self._server.faults())
            self._server.start(service.operator)
            yield service

    def reopen(self, service: Service, policy: Policy) -> None:
        """A dashboard whose settings are the same serves right through, so no stop finds its port closed."""
        server = Server(policy.testbed.http)
        service.reopen(self.components(policy, service.loop.components.lasting))
        if not server.serves_like(self._server):
            self._server.close()
            self._server = server
            server.start(service.operator)

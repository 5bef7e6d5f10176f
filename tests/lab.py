"""A whole lab around real `ctl` processes: mosquitto, board emulators on ptys, and simulated sensors."""

import json
import os
import signal
from contextlib import ExitStack, suppress
from pathlib import Path

from chargectl.config.load import load
from chargectl.config.schema import Store
from chargectl.controller.daemon.components import Components, RunOptions, RunResources
from chargectl.controller.policy.fill import Fill
from chargectl.controller.shutoff import bench
from chargectl.drivers.control import NoAnswer, file_keys, find
from chargectl.drivers.mqtt import Connection
from chargectl.sim.bench import Bench
from chargectl.sim.broker import reporter
from chargectl.sim.world import make_world
from tests.processes import CTL as CTL
from tests.processes import CtlProcess
from tests.servers import Mosquitto, Peer, wait_for
from tests.testbeds import merged, small, wired, write

# The emulator shares a busy machine with us, so a test that wants a time-out sets a shorter one.
RACK = {"id": "rack", "driver": "modbus", "port": "rack", "timeout_s": 5}


def ctl(*arguments, **options):
    result = CtlProcess(arguments, **options)
    try:
        result.wait()
    finally:
        result.kill()
    assert "Traceback" not in result.stderr and "This is a bug" not in result.stderr, result.stderr
    return result


def hungry(*boards, **changes):
    """A small testbed with quick periods, whose sensors never fill."""
    control = {"period_s": 0.2, "planner": "wgp", "stale_after_s": 60}
    data = small(control=control, harvester={"capacity_mj": 4000}, radio={"model": "additive"})
    return wired(merged(data, changes), *(boards or [RACK]))


class Daemon(CtlProcess):
    @property
    def log(self):
        return self.stderr

    def end(self, number=None):
        if number:
            self.send_signal(number)
        self.wait()
        assert "Traceback" not in self.log, self.log
        return self.returncode


class Lab(ExitStack):
    def __init__(self, folder, data, world="free", settings=(), seed=0):
        """With no world the test itself plays the sensors."""
        super().__init__()
        self.folder, self.state, self.daemons = folder, folder / "state", []
        self.broker = self.enter_context(Mosquitto(folder))
        around = {
            "mqtt": {"url": self.broker.url, "keepalive_s": 3},
            "store": {"dir": "state"},
            "http": {"listen": "off"},
        }
        self.data = merged(around, data)
        self.config = write(folder / "testbed.toml", self.data)
        self.testbed = testbed = load(self.config)
        self.root = f"chargectl/{testbed.name}"
        self.peer = self.enter_context(Peer(self.broker, f"{self.root}/period", f"{self.root}/status"))
        connection = Connection(testbed.mqtt).start()
        self.callback(connection.close)
        wait_for(lambda: connection.connected.is_set() and self.peer.ready.is_set(), "the clients")
        paths = {board.id: Path(board.port) for board in testbed.boards}
        self.bench = Bench(testbed, world and make_world(testbed, world, seed, list(settings)), seed, paths)
        self.muted, report = set(), reporter(testbed, connection)
        self.bench.report = lambda sensor, joules: sensor in self.muted or report(sensor, joules)
        self.enter_context(self.bench)
        self.callback(self._kill_daemons)

    def start(self, *arguments, config=None, **options):
        self.daemons.append(Daemon([*(arguments or ["run"]), "-c", config or self.config], **options))
        return self.daemons[-1]

    def charging(self, *arguments, **options):
        daemon = self.start(*arguments, **options)
        self.wait(self.any_on, "a charger to come on")
        return daemon

    def ctl(self, *arguments, **options):
        return ctl(*arguments, "-c", self.config, **options)

    def freeze(self, daemon):
        daemon.send_signal(signal.SIGSTOP)
        self.wait(lambda: is_frozen(daemon.pid), "the daemon to freeze")

    def left_on(self, signal_number):
        """A daemon that has been killed or frozen with a charger on, at whichever moment that met it."""
        daemon = self.charging()
        self.freeze(daemon) if signal_number == signal.SIGSTOP else daemon.end(signal_number)
        next(iter(self.bench.boards.values())).switch(0, True)
        return daemon

    def any_on(self):
        return any(self.bench.powered())

    def all_off(self):
        return not self.any_on()

    def ask(self, command, timeout_s=5, **request):
        """The answer of each daemon on the file, the active one's first."""
        answers = (
            each.ask({"command": command, **request}, timeout_s) for each in find(file_keys(self.config))
        )
        return sorted(filter(None, answers), key=lambda answer: answer["standby"])

    def stops(self):
        """As they are stored."""
        return bench.Bench.of(self.config).inhibits.stops()

    def status(self):
        try:
            return next(iter(self.ask("status")), None)
        except NoAnswer:
            return None

    def wait_status(self, condition, what="a status"):
        return self.wait(lambda: (status := self.status()) and condition(status) and status, what)

    def wait_fault(self, kind):
        status = self.wait_status(
            lambda status: any(f["kind"] == kind for f in status["faults"]), f"a {kind} fault"
        )
        return next(fault["text"] for fault in status["faults"] if fault["kind"] == kind)

    def periods(self):
        return [json.loads(payload) for payload in self.peer.payloads("/period")]

    def next_periods(self, count):
        seen = len(self.periods())
        self.wait(lambda: len(self.peer.payloads("/period")) >= seen + count, f"{count} more periods")
        return self.periods()[seen : seen + count]

    def next_set(self):
        """The set of the next period that has one. On a busy machine a plan can miss its period."""
        return self.wait(lambda: self.next_periods(1)[0]["on"], "a period with something on")

    def keeps_charging(self):
        return bool(self.next_set() and self.next_set())

    def wait(self, condition, what="the condition"):
        try:
            return wait_for(condition, what)
        except AssertionError as error:
            raise AssertionError(
                f"{error}\n" + "\n".join(daemon.log[-3000:] for daemon in self.daemons)
            ) from None

    def _kill_daemons(self):
        for daemon in self.daemons:
            daemon.kill()


def is_frozen(pid):
    with suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] == "T"
    return False


def environment(**variables):
    return os.environ | variables


def bare_components(testbed, **options):
    """For a loop that a test passes by hand, with no broker and no operator."""
    here = bench.Bench(Path("testbed.toml"), testbed.model_copy(update={"store": Store(dir="state")}))
    testbed = here.testbed
    resources = RunResources(testbed, RunOptions(bench=here, uses_broker=False, **options))
    return Components(Fill(testbed), resources, obey=print, on_status=lambda status: None)

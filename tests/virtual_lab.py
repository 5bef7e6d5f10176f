"""The real daemon and commands in virtual time, on faulty devices and in a simulated room."""

import copy
import io
import json
import os
import pkgutil
import sys
from contextlib import ExitStack, nullcontext, redirect_stderr, redirect_stdout
from functools import partial
from importlib import import_module
from itertools import count
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np

from chargectl import controller
from chargectl.config.load import load
from chargectl.controller.bench import selftest
from chargectl.controller.cli import main
from chargectl.controller.cli.loading import load_testbed
from chargectl.controller.daemon import loop, reloader, service
from chargectl.controller.daemon.components import RunOptions
from chargectl.controller.daemon.edited_files import WatchedFiles
from chargectl.controller.policy.goals import make_policy
from chargectl.controller.shutoff.bench import Bench
from chargectl.controller.shutoff.outcomes import off_report
from chargectl.controller.web.server import Server
from chargectl.drivers.callers import Caller
from chargectl.drivers.telemetry.sources import energy_topic
from chargectl.sim.room import Room
from chargectl.sim.sensors import Sensors
from chargectl.sim.world import make_world
from tests.faulty_devices import Device, Devices, program
from tests.rigs import ZIGBEE
from tests.testbeds import merged, placed, wired, write
from tests.virtual_host import VirtualHost
from tests.virtual_time import VirtualTime

_UNASKED = {"command_topic": "plug/{channel}/set", "state_topic": "plug/{channel}/state"}
BOARDS = {
    name: {"id": "rack", "channels": 2} | settings
    for name, settings in {
        "modbus": {"driver": "modbus", "port": "rack"},
        "modbus-tcp": {"driver": "modbus", "port": "tcp://rack:502", "channels": 16},
        "waveshare": {"driver": "waveshare", "port": "rack", "lease_s": 6},
        "lcus": {"driver": "lcus", "port": "rack", "status": "text"},
        "numato": {"driver": "numato", "port": "rack", "channels": 8},
        "kmtronic": {"driver": "kmtronic", "port": "rack"},
        "denkovi": {"driver": "denkovi", "port": "rack", "channels": 16},
        "devantech": {"driver": "devantech", "port": "rack"},
        "tasmota": {"driver": "tasmota", "topic": "strip"},
        "shelly-gen1": {"driver": "shelly-gen1", "topic": "strip"},
        "shelly-gen2": {"driver": "shelly-gen2", "topic": "strip"},
        "zigbee": {"driver": "mqtt", "messages": ZIGBEE},
        "mqtt-unasked": {"driver": "mqtt", "messages": _UNASKED},
        "command": {"driver": "command", "command": program("rack")},
    }.items()
}


def two_chargers(*boards, **changes):
    """Nothing is on unless it is held on, or the lab's sensor is made hungry."""
    control = {"period_s": 4, "planner": "random", "stale_after_s": 10}
    data = placed([(0, 0), (2, 0)], [(1, 1)], control=control, radio={"model": "additive"})
    settings = {"store": {"dir": "state"}, "harvester": {"capacity_mj": 4000}}
    return wired(merged(merged(data, settings), changes), *boards)


class VirtualLab:
    """Edit `data`, and then `save`, `reload` or `start`. A whole command, such as `ctl calibrate`, runs too.

    With a `world`, the chargers switch a room whose sensors report over a stand-in for the broker.
    """

    def __init__(self, stack, monkeypatch, data, config="testbed.toml", world=None, settings=()):
        for module in pkgutil.walk_packages(controller.__path__, "chargectl.controller."):
            if module.name.split(".")[2] in ("shutoff", "daemon", "bench", "storage"):
                import_module(module.name)  # before their clocks are replaced
        for command in ("stop", "off", "resume", "hold", "reload", "forget", "status", "run", "compare"):
            import_module(f"chargectl.controller.cli.commands.{command}")
        data = merged({"store": {"dir": "state"}, "http": {"listen": "off"}}, data)
        self.time, self.data, self.config = VirtualTime(), copy.deepcopy(data), Path(config)
        self.service, self.running, self.hungry, self._names = None, False, False, count(1)
        self.time.install(monkeypatch)
        stack.callback(self.time.kill)
        nothing = lambda: None  # noqa: E731
        no_gc = SimpleNamespace(freeze=nothing, unfreeze=nothing, collect=nothing)
        monkeypatch.setattr(service, "gc", no_gc)
        monkeypatch.setattr(reloader, "gc", no_gc)
        monkeypatch.setattr(service, "on_signals", nullcontext)
        monkeypatch.setattr(service, "_THREAD_SWITCH_S", sys.getswitchinterval())
        monkeypatch.setattr(service, "_UPKEEP_S", 3)
        monkeypatch.setattr(loop, "TICK_S", 0.2)  # events wake it anyway, and idle passes only cost time
        monkeypatch.setattr(loop, "_FAULTS_EVERY_S", 0.9)
        self.devices = Devices(self.time, monkeypatch, data["boards"])
        self.device = next(iter(self.devices.values()))
        self.host = VirtualHost(self.time, monkeypatch)
        self.save()
        self.testbed, self.muted, self.drives = load(self.config), set(), []
        self.delay_s = lambda: 0.0  # of the readings that are sent now, which the daemon cannot see
        if world:
            self._fill_the_room(make_world(self.testbed, world, 0, list(settings)))
        else:
            self.time.start(self._report_the_sensor, "sensor")

    def neighbour(self, data, config):
        """Another bench on this host, whose boards have ids of their own."""
        other = copy.copy(self)
        other.data = copy.deepcopy(merged({"http": {"listen": "off"}}, data))
        other.config, other.service, other.running = Path(config), None, False
        self.devices.update({board["id"]: Device(self.time, board) for board in data["boards"]})
        other.device = self.devices[data["boards"][0]["id"]]
        other.save()
        other.testbed = load(other.config)
        self.time.start(other._report_the_sensor, "sensor")
        return other

    def powered(self):
        wirings = {wiring.board.id: wiring for wiring in self.testbed.wirings()}
        chargers = self.testbed.chargers
        return [self.devices[c.board].coils[c.coil] != wirings[c.board].inverted[c.coil] for c in chargers]

    def steps(self):
        return [
            sum(self.devices[c.step_board].coils[coil] << bit for bit, coil in enumerate(c.step_coils))
            for c in self.testbed.chargers
        ]

    def periods(self):
        """As they were published."""
        return [json.loads(payload) for topic, payload in self.devices.published if topic.endswith("/period")]

    def next_periods(self, count):
        seen = len(self.periods())
        self.wait((count + 1) * self.testbed.control.period_s)
        return self.periods()[seen : seen + count]

    def report(self, sensor, **reading):
        self.devices.deliver(energy_topic(self.testbed, sensor), json.dumps(reading))

    def save(self):
        write(self.config, self.data)

    def wait(self, seconds):
        self.time.sleep(seconds)

    def until(self, condition, seconds=30):
        assert self.time.wait(condition, seconds), f"it did not happen within {seconds} s"

    def start(self):
        def run():
            loader = partial(load_testbed, self.config)
            testbed, files = WatchedFiles.read(self.config, loader)
            options = RunOptions(bench=Bench(self.config, testbed))
            self.service = reloader.ReloadableService(
                make_policy(testbed), options, Server, files, load=loader, planners=ExitStack()
            )
            with self.service.serving():
                self.running = True
                self.service.run()

        self.save()
        self._process = f"daemon {next(self._names)}"
        self._daemon = self.time.start(run, self._process)
        self.until(lambda: self.running, 600)
        self.service.loop.await_start(30)
        return self

    def reload(self):
        self.save()
        self.running = False
        answer = self.ctl("reload")
        self.running = True
        assert answer.get("reloaded"), answer
        return answer

    def end(self):
        """As on SIGTERM. Returns how the last off ended."""
        self.running = False
        self.service.end()
        self.until(lambda: self._daemon.dead, 600)
        self.kill()
        return off_report(self.service.outcomes)

    def kill(self):
        self.running = False
        self.host.kill(self._process)

    def ctl(self, *arguments, home=None):
        """What a real command prints with --json, and its exit `code`. `home` makes it another user's."""

        def run():
            try:
                main.main()
            except SystemExit as end:
                return end.code or 0

        environment = {"XDG_STATE_HOME": str(Path(home).absolute())} if home else {}
        with (
            patch.object(sys, "argv", ["ctl", *map(str, arguments), "--json", "-c", str(self.config)]),
            patch.dict(os.environ, environment),
            redirect_stdout(io.TextIOWrapper(io.BytesIO())) as out,
            redirect_stderr(io.StringIO()),
        ):
            code = self.time.call(run, "ctl")
            out.flush()
            return json.loads(out.buffer.getvalue()) | {"code": code}

    def ask(self, command, role="operator", **request):
        caller, operator = Caller(self.time.now, role), self.service.operator
        return self.time.call(lambda: operator.answer({"command": command, **request}, caller), self._process)

    def hold(self, charger, on, for_s=3000):
        return self.ask("hold", id=charger, on=on, for_s=for_s)

    def faults(self):
        return "\n".join(fault["text"] for fault in self.ask("status")["faults"])

    def off(self):
        """`ctl off`, with no daemon."""
        self.save()
        return self.ctl("off")

    def selftest(self):
        """Its results, by step, for the first board."""
        self.save()
        testbed = load(self.config)
        test = selftest.Selftest(testbed, on_result=lambda result: None)
        test.run(
            bench=Bench(self.config, testbed),
            board=testbed.boards[0].id,
            confirm=print,
            roll_call=None,
            wait_s=0,
        )
        self.selftest_results = test.results
        return {result.step: result for result in test.results}

    def _fill_the_room(self, world):
        rng, every_s = np.random.default_rng(0), min(self.testbed.control.period_s / 4, 1.0)
        self.room = Room(self.testbed, world, rng, self.time.now)
        sensors, on_the_way = Sensors(self.room, world.imperfections, every_s, rng), []

        def catch_up():
            for sensor, joules, _ in sensors.run_until(self.time.now):
                if sensor not in self.muted:
                    on_the_way.append(
                        (self.time.now + self.delay_s(), self.testbed.sensor_ids[sensor], joules)
                    )

        def switch():
            catch_up()
            self.drives.append((self.powered(), self.steps()))
            self.room.switch(self.time.now, *map(np.array, self.drives[-1]))

        def report():
            while True:
                self.time.sleep(every_s / 8)
                catch_up()
                while on_the_way and on_the_way[0][0] <= self.time.now:
                    _, sensor, joules = on_the_way.pop(0)
                    self.report(sensor, energy_mj=joules * 1e3)

        for device in self.devices.values():
            device.on_move = switch
        switch()
        self.time.start(report, "sensors")

    def _report_the_sensor(self):
        while True:
            self.time.sleep(2)
            if self.running and self.hungry:
                self.report("s1", energy_mj=0)

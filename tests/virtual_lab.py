"""The real daemon and commands in virtual time, on faulty devices and in a simulated room."""

import copy
import json
import pkgutil
from importlib import import_module
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from chargectl import controller
from chargectl.config.folders import state_folder
from chargectl.config.load import load
from chargectl.controller.bench import selftest
from chargectl.controller.daemon import loop, service
from chargectl.controller.daemon.components import RunOptions
from chargectl.controller.daemon.state import folder_guard
from chargectl.controller.policy.goals import make_policy
from chargectl.controller.shutoff.direct_off import DirectOff
from chargectl.controller.shutoff.outcomes import off_report
from chargectl.controller.shutoff.state_locator import StateLocator
from chargectl.controller.web.server import Server
from chargectl.drivers.callers import Caller
from chargectl.drivers.telemetry.sources import energy_topic
from chargectl.sim.room import Room
from chargectl.sim.sensors import Sensors
from chargectl.sim.world import make_world
from tests.faulty_devices import Devices, program
from tests.rigs import ZIGBEE
from tests.testbeds import merged, placed, wired, write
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
            if module.name.split(".")[2] in (
                "shutoff",
                "daemon",
                "bench",
                "storage",
            ):  # before their clocks are replaced
                import_module(module.name)
        data = merged({"store": {"dir": "state"}, "http": {"listen": "off"}}, data)
        self.time, self.data, self.config = VirtualTime(), copy.deepcopy(data), Path(config)
        self.service, self.running, self.hungry, self._names = None, False, False, count(1)
        self.time.install(monkeypatch)
        stack.callback(self.time.kill)
        nothing = lambda: None  # noqa: E731
        monkeypatch.setattr(service, "gc", SimpleNamespace(freeze=nothing, unfreeze=nothing, collect=nothing))
        monkeypatch.setattr(loop, "TICK_S", 0.2)  # events wake it anyway, and idle passes only cost time
        monkeypatch.setattr(loop, "_FAULTS_EVERY_S", 0.9)
        self.devices = Devices(self.time, monkeypatch, data["boards"])
        self.device = next(iter(self.devices.values()))
        no_socket = SimpleNamespace(reachable=True, close=nothing)
        monkeypatch.setattr(folder_guard, "ControlServer", lambda folder, handle: no_socket)
        self.save()
        self.testbed, self.muted, self.drives = load(self.config), set(), []
        self.delay_s = lambda: 0.0  # of the readings that are sent now, which the daemon cannot see
        if world:
            self._fill_the_room(make_world(self.testbed, world, 0, list(settings)))
        else:
            self.time.start(self._report_the_sensor, "sensor")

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
        def start():
            testbed = load(self.config)
            options = RunOptions(folder=self._folder(testbed), config=self.config)
            self.service = service.Service(make_policy(testbed), options, Server)
            options.folder.mkdir(parents=True, exist_ok=True)
            self.service.gather_stops()
            self.service.open()
            self._run()

        self.save()
        self._process = f"daemon {next(self._names)}"
        self._in_daemon(start)
        return self

    def reload(self):
        def reload():
            self._end_loop()
            self.service.close(reloading=True)
            self.service.reopen(make_policy(load(self.config)))
            self._run()

        self.save()
        self._in_daemon(reload)

    def end(self):
        """As on SIGTERM. Returns how the last off ended."""
        self._in_daemon(lambda: self._end_loop() or self.service.close())
        self.kill()
        return off_report(self.service.outcomes)

    def kill(self):
        self.running = False
        self.time.kill(self._process)

    def ask(self, command, **request):
        caller, operator = Caller(self.time.now + 4, lambda: False), self.service.operator
        return self._in_daemon(lambda: operator.answer({"command": command, **request}, caller))

    def hold(self, charger, on, for_s=3000):
        return self.ask("hold", id=charger, on=on, for_s=for_s)

    def faults(self):
        return "\n".join(fault["text"] for fault in self.ask("status")["faults"])

    def off(self):
        """`ctl off`, with no daemon."""
        self.save()
        return off_report(self.time.call(lambda: DirectOff(StateLocator.of(self.config)).everything(), "off"))

    def selftest(self):
        """Its results, by step, for the first board."""
        self.save()
        testbed = load(self.config)
        test = selftest.Selftest(testbed, on_result=lambda result: None)
        folder, state = self._folder(testbed), StateLocator.of(self.config)
        test.run(folder=folder, state=state, board=testbed.boards[0].id, confirm=print, roll_call=None)
        self.selftest_results = test.results
        return {result.step: result for result in test.results}

    def _folder(self, testbed):
        return state_folder(self.config, testbed.name, testbed.store.dir)

    def _in_daemon(self, function):
        return self.time.call(function, self._process)

    def _run(self):
        self._loop, self.running = self.time.start(self.service.loop.run), True
        self.service.await_start(30)

    def _end_loop(self):
        self.running = False
        self.service.loop.end()
        self.time.wait(lambda: self._loop.dead)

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

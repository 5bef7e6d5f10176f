"""A seeded property test of two benches of one name on one host, by way of real commands and MQTT.

1. No charger is sent an on while a stop or a hold-off covers it, by an account that the test keeps itself.
2. A bench is stopped only by its own stops, and charges again once a person has ended everything.
3. After `ctl stop` or `ctl off`, every charger of that bench is truly off.
"""

import json
import math
import os
import random
import shutil
from pathlib import Path
from typing import NamedTuple

import pytest

from tests.unit.test_off_property import SEEDS, UNDER_WAY_S
from tests.virtual_lab import BOARDS, two_chargers

TROUBLES = [
    "second user",
    "second bench",
    "rewiring",
    "overlapping holds",
    "damage",
    "clock steps",
    "reloads",
]
DRIVERS = ["modbus", "modbus-tcp", "command", "lcus"]


class Inhibit(NamedTuple):
    channels: set
    since: float
    until: float  # infinite for a stop
    by_mqtt: bool


class Bench:
    def __init__(self, lab, breaches):
        self.lab, self.inhibits, self.inverted, self._breaches = lab, [], [False, False], breaches
        self.may_be_stopped = False  # A damaged inhibit counts as a stop, and its spare copy is the daemon's.
        lab.device.on_command, lab.hungry = self.check_command, True

    def check_command(self, channel, coil):
        now = self.lab.time.now
        for each in self.inhibits if channel < 2 and coil != self.inverted[channel] else ():
            if channel in each.channels and each.since + UNDER_WAY_S < now < each.until:
                self._breaches.append(
                    f"{now:.2f} {self.lab.config}: channel {channel + 1} is on despite {each}"
                )

    def check_off(self, claim):
        if self.lab.device.coils[:2] != self.inverted:
            self._breaches.append(f"{self.lab.config} is on after {claim}")

    def check_mode(self):
        is_stopped = self.lab.ctl("status").get("mode") == "stopped"
        has_stops = any(each.until == math.inf for each in self.inhibits)
        if is_stopped != has_stops and not (is_stopped and self.may_be_stopped):
            self._breaches.append(f"{self.lab.config} is stopped: {is_stopped}, with {self.inhibits}")

    def end(self, *, stops, channels, by_mqtt):
        self.may_be_stopped &= by_mqtt or not stops or not self.lab.running
        self.inhibits = [
            each._replace(channels=each.channels - channels)
            if (each.until == math.inf) == stops and (each.by_mqtt or not by_mqtt)
            else each
            for each in self.inhibits
        ]
        self.inhibits = [each for each in self.inhibits if each.channels]


class Trial:
    def __init__(self, virtual_lab, troubles, seed):
        self.rng, self.troubles, self.story, self.breaches = random.Random(seed), troubles, [], []
        settings = {"mqtt": {"allow_commands": True}}
        lab = virtual_lab(two_chargers(BOARDS[DRIVERS[seed % len(DRIVERS)]], **settings))
        self.time, self.devices, labs = lab.time, lab.devices, [lab]
        if "second bench" in troubles:
            Path("other").mkdir()
            data = two_chargers(BOARDS["modbus"] | {"id": "shelf", "port": "shelf"}, **settings)
            labs.append(lab.neighbour(data, self.rng.choice(["second.toml", "other/testbed.toml"])))
        for each in labs:
            del each.data["store"]
        self.benches = [Bench(each, self.breaches) for each in labs]
        for bench in self.benches:
            bench.lab.start()

    def run(self, steps):
        acts = {self.stop: 2, self.resume: 4, self.hold_off: 2, self.end_hold_off: 1, self.crash: 1}
        troubles = {
            "rewiring": {self.rewire: 1},
            "overlapping holds": {self.hold_on: 3, self.hold_off: 4},
            "damage": {self.damage: 2},
            "clock steps": {self.step_the_calendar: 1},
            "reloads": {self.reload: 1},
        }
        for trouble in self.troubles:
            acts |= troubles.get(trouble, {})
        for _ in range(steps):
            (act,), bench = self.rng.choices(list(acts), list(acts.values())), self.rng.choice(self.benches)
            self.by_mqtt = "overlapping holds" in self.troubles and self.rng.random() < 0.4
            self.story.append(f"{self.time.now:.2f} {act.__name__} {bench.lab.config} mqtt={self.by_mqtt}")
            act(bench)
            self.time.sleep(self.rng.choice([0.5, 2.5, 6]))
            for each in self.benches:
                each.check_mode()
            assert not self.breaches, "\n".join([*self.story, *self.breaches[:3]])
        self.by_mqtt = False
        for bench in self.benches:
            self.resume(bench)
            self.end_hold_off(bench, [0, 1])
            bench.lab.until(lambda bench=bench: bench.lab.device.coils[:2] != bench.inverted, 120)

    def tell(self, bench, words, payload="x"):
        """Returns the benches that it is meant for. Both hear MQTT, whose topics go by their name."""
        if self.by_mqtt:
            self.devices.deliver(f"chargectl/{bench.lab.testbed.name}/{words[0]}", json.dumps(payload))
            return self.benches
        is_colleague = "second user" in self.troubles and self.rng.random() < 0.5
        self.story.append(f"    {words} {bench.lab.ctl(*words, home='colleague' if is_colleague else None)}")
        return [bench]

    def hold(self, bench, channels, on, for_s):
        ids = [f"c{channel + 1}" for channel in channels] if len(channels) < 2 else ["all"]
        words = ["hold", *ids, "on" if on else "off", "--for", for_s]
        return self.tell(bench, words, {"id": ids, "on": on, "for_s": for_s})

    def some_channels(self):
        return self.rng.choice([[0], [1], [0, 1]])

    def stop(self, bench):
        for each in self.tell(bench, ["stop"]):
            each.inhibits.append(Inhibit({0, 1}, self.time.now, math.inf, self.by_mqtt))
        if not self.by_mqtt:
            bench.check_off("ctl stop")

    def resume(self, bench):
        for each in self.benches if self.by_mqtt else [bench]:
            each.end(stops=True, channels={0, 1}, by_mqtt=self.by_mqtt)
        self.tell(bench, ["resume"])

    def hold_off(self, bench):
        channels, asked_at = self.some_channels(), self.time.now
        for_s = self.rng.choice([1, 20, 90, 9000] if "overlapping holds" in self.troubles else [3000])
        for each in self.hold(bench, channels, False, for_s):
            each.inhibits.append(Inhibit(set(channels), self.time.now, asked_at + for_s, self.by_mqtt))

    def end_hold_off(self, bench, channels=None):
        channels = channels or self.some_channels()
        for each in self.benches if self.by_mqtt else [bench]:
            each.end(stops=False, channels=set(channels), by_mqtt=self.by_mqtt)
        self.hold(bench, channels, False, 0)

    def hold_on(self, bench):
        self.hold(bench, self.some_channels(), True, self.rng.choice([0, 2, 20]))

    def reload(self, bench):
        bench.lab.data["chargers"].reverse()
        bench.lab.reload()

    def step_the_calendar(self, bench):
        self.time.calendar_s += self.rng.choice([-1, 1]) * self.rng.choice([3 * 3600, 400 * 86400])

    def crash(self, bench):
        bench.lab.kill()
        self.by_mqtt = False
        self.rng.choice([self.stop, self.resume, lambda bench: None])(bench)
        bench.lab.start()

    def rewire(self, bench):
        """After a kill, a charger is moved to its relay's other contact, and the file is corrected."""
        bench.lab.kill()
        charger = next(each for each in bench.lab.data["chargers"] if each["id"] == "c2")
        charger["inverted"] = bench.inverted[1] = not bench.inverted[1]
        bench.lab.off()
        bench.check_off("ctl off")
        bench.lab.start()

    def damage(self, bench):
        """To one place at a time, while the daemon runs or after it has been killed."""
        self.time.sleep(4)  # by when each daemon has mended the last damage
        record, beside = bench.lab.service.loop.components.folder, bench.lab.config.with_name(".chargectl")
        place = self.rng.choice([record, beside, Path(os.environ["XDG_STATE_HOME"])])
        is_deleted, is_killed = self.rng.random() < 0.5, place == record or self.rng.random() < 0.5
        self.story.append(f"    {place}: {is_deleted=} {is_killed=}")
        if is_killed:
            bench.lab.kill()
        if is_deleted:
            shutil.rmtree(place, ignore_errors=True)
        for path in place.rglob("*"):
            if path.is_file() and ((path.parent == record and is_killed) or "sqlite" not in path.name):
                path.write_bytes(b"\xff" * 999)
        for each in self.benches:
            each.may_be_stopped |= not is_deleted
        if is_killed:
            bench.lab.start()


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("trouble", TROUBLES)
def test_one_trouble_at_a_time(virtual_lab, trouble, seed):
    Trial(virtual_lab, [trouble], seed).run(16)


@pytest.mark.parametrize("seed", sorted({*SEEDS, 1, 2, 9}))
def test_all_troubles(virtual_lab, seed):
    Trial(virtual_lab, TROUBLES, seed).run(30)

"""A seeded property test of the whole daemon and each driver, against devices that misbehave.

1. Whenever we report a confirmed off, the device is off, and has been sent an off since its last on.
2. No stop and no hold off ends but by its release or its time, and no deleted charger is switched on.
3. No charger is switched on in its off hours, or while an input inhibits it.

test_inhibit_property.py does the same for what people, programs and disks do.
"""

import math
import os
import random
from datetime import datetime

import pytest

from chargectl.controller.core.relay_states import OFF
from tests.virtual_lab import BOARDS, two_chargers

SEEDS = range(int(os.environ.get("CHARGECTL_SEEDS", 1)))
TROUBLES = {
    "lag",
    "echo",
    "deaf",
    "weld",
    "reboot",
    "vanish",
    "own on",
    "auto on",
    "delete",
    "rename",
    "crash",
}

NOTICE_S = 15  # to learn of a move that no command made: a poll, the lag, and three time-outs
CHANCES = 4  # times that a relay which undoes every off may be taken for off during one stop
UNDER_WAY_S = 0.5  # an on that was decided before a restraint may arrive this long after it


class Trial:
    """It keeps its own account of each relay, whatever the file calls it."""

    def __init__(self, virtual_lab, driver, troubles, seed):
        self.rng, self.troubles = random.Random(f"{driver} {seed}"), troubles
        self.lab = lab = virtual_lab(two_chargers(BOARDS[driver]))
        self.occupied, self.off_hours = (math.inf, math.inf), (math.inf, math.inf)
        if "people" in troubles:
            begins = math.ceil(lab.time.calendar_s + lab.time.now) + self.rng.randrange(12, 40)
            hours = {
                key: f"{datetime.fromtimestamp(begins + after):%X}"
                for key, after in (("from", 0), ("to", 15))
            }
            door = {"id": "door", "topic": "door", "clear": "closed", "clear_after_s": 1}
            lab.data["limits"] = {"off_hours": [hours], "off_while": [door]}
            self.off_hours = (at := begins - lab.time.calendar_s), at + 15
            lab.time.start(self.watch_the_door, "door")
        self.device, self.time, self.chargers = lab.device, lab.time, list(lab.data["chargers"])
        self.inverted = [False, "delete" in troubles and not self.device.board.lease_s]
        self.chargers[1]["inverted"] = self.device.coils[1] = self.inverted[1]
        self.device.emulator.coils[1] = self.inverted[1]
        if "lag" in troubles and (seed % 2 == 0 or len(troubles) < 3):
            self.device.lag_s = self.rng.uniform(0.8, 2.5)
            # On a local port a lag is allowed for after a crash only if the file says that there is one.
            lab.data["boards"][0] |= (
                {"read_lag_s": 3} if "crash" in troubles and self.device.board.has_lockable_port else {}
            )
        if "echo" in troubles and self.device.board.driver == "mqtt":
            self.device.echo_s = self.rng.uniform(0.1, 0.4)
        self.stopped_at, self.holds, self.deleted_at = math.inf, {}, {}
        self.counted_from, self.story, self.broken, self.offs_seen = self.time.now, [], [], 0
        self.excused = set(), set()  # by channel, the times of its own moves that were taken for off
        self.device.on_command, lab.hungry = self.check_restraints, True
        lab.start()
        self.time.start(self.watch_the_status, "watcher")

    def run(self, steps):
        acts = {
            self.hold_on: 3,
            self.hold_off: 2,
            self.release: 1,
            self.stop: 2,
            self.resume: 5,
            self.restart: 1,
        }
        troubles = {
            "deaf": self.go_deaf,
            "weld": self.weld_and_stop,
            "reboot": self.device.reboot,
            "vanish": self.vanish,
            "own on": self.come_on,
            "auto on": self.toggle_auto_on,
            "delete": self.delete_or_restore,
            "rename": self.rename,
            "crash": self.crash,
            "people": self.walk_in,
        }
        weight = max(1, 4 // len(self.troubles))
        acts |= {act: weight for name, act in troubles.items() if name in self.troubles}
        for _ in range(steps):
            (act,) = self.rng.choices(list(acts), list(acts.values()))
            self.story.append(f"{self.time.now:.2f} {act.__name__}")
            act()
            self.lab.wait(self.rng.choice([0.02, 0.3, 1, 2.5, 6]))
            assert not self.broken, "\n".join([*self.story, *self.broken[:3]])

    # The rules.

    def check_off(self, channel, claim):
        self.offs_seen += 1
        commands = ((at, on) for at, each, on in reversed(self.device.commands) if each == channel)
        sent_at, coil = next(commands, (0, self.inverted[channel]))
        if coil != self.inverted[channel] and sent_at > self.device.gone_until:  # or the off went unheard
            self.note(f"{claim} says off of channel {channel + 1}, which was last sent an on")
        elif self.device.coils[channel] != self.inverted[channel] and not self.could_not_know(channel):
            self.note(f"{claim} says off of channel {channel + 1}, which is on")

    def could_not_know(self, channel):
        moved_at = self.device.own_moves.get(channel, -math.inf)
        if not self.lab.service.loop.core.relays.failed.all():  # a degraded board is read only now and then
            self.excused[channel].add(moved_at)
        relapses = sum(at > max(self.stopped_at, self.counted_from) for at in self.excused[channel])
        return self.time.now < moved_at + NOTICE_S and (
            relapses <= CHANCES or not self.device.comes_on_after_s
        )

    def check_answer(self, answer, claim):
        for channel in (0, 1) if answer["off"] and not answer["unconfirmed"] else ():
            self.check_off(channel, claim)

    def watch_the_status(self):
        while True:
            moves = len(self.device.moves)
            self.time.wait(lambda moves=moves: len(self.device.moves) > moves, 0.2)
            core = self.lab.service.loop.core
            for number, charger in enumerate(core.testbed.chargers) if self.lab.running else ():
                if core.relays.confirmed[number] == OFF and not core.relays.maybe_on[number]:
                    self.check_off(charger.coil, "the status")

    def check_restraints(self, channel, coil):
        if channel < 2 and coil != self.inverted[channel]:
            now, (held_at, until) = self.time.now, self.holds.get(channel, (math.inf, 0))
            since = {"stopped": self.stopped_at, "deleted": self.deleted_at.get(channel, math.inf)}
            since |= {"occupied": self.occupied[0]} if now < self.occupied[1] + 1 else {}
            since |= {"in off hours": self.off_hours[0]} if now < self.off_hours[1] else {}
            for restraint, at in (since | ({"held off": held_at} if now < until else {})).items():
                if now > at + UNDER_WAY_S:
                    self.note(f"channel {channel + 1} is sent an on while it is {restraint}")

    def note(self, breach):
        self.broken.append(f"{self.time.now:.2f} {breach}")

    # What an operator does.

    def hold(self, on, for_s):
        charger, asked_at = self.rng.choice(self.lab.data["chargers"]), self.time.now
        channel = charger["channel"] - 1
        if not (on or for_s):
            self.holds.pop(channel, None)
        self.lab.hold(charger["id"], on, for_s)
        if for_s and not on:
            since, until = self.holds.get(channel, (math.inf, 0))
            self.holds[channel] = (
                since if until > self.time.now else self.time.now,
                max(until, asked_at + for_s),
            )

    def hold_on(self):
        self.hold(True, self.rng.choice([0.1, 1, 20]))

    def hold_off(self):
        self.hold(False, self.rng.choice([5, 60]))

    def release(self):
        self.hold(False, 0)

    def stop(self):
        if self.device.comes_on_after_s:  # it needs an off to start its timer
            self.come_on()
        self.check_answer(self.lab.ask("stop"), "a stop")
        self.stopped_at = min(self.stopped_at, self.time.now)
        if self.device.comes_on_after_s:
            self.lab.wait(25)

    def resume(self):
        self.stopped_at = math.inf
        self.lab.ask("resume")

    def restart(self):
        self.check_answer(self.lab.end(), "the exit")
        self.counted_from = math.inf
        self.lab.start()
        self.counted_from = self.time.now

    def crash(self):
        self.lab.kill()
        self.counted_from = math.inf
        if self.rng.random() < 0.3:
            self.lab.ctl("stop")
            self.stopped_at = min(self.stopped_at, self.time.now)
        if self.rng.random() < 0.7:
            self.check_answer(self.lab.off(), "ctl off")
        self.lab.start()
        self.counted_from = self.time.now

    def take_up_the_edit(self):
        self.counted_from = math.inf
        self.rng.choice([self.lab.reload, self.restart, *[self.crash] * ("crash" in self.troubles)])()
        self.counted_from = self.time.now

    def delete_or_restore(self):
        is_there = len(self.lab.data["chargers"]) == 2
        self.lab.data["chargers"], self.deleted_at = self.chargers[: 1 if is_there else 2], {}
        self.take_up_the_edit()
        self.deleted_at = {1: self.time.now} if is_there else {}

    def rename(self):
        name = f"name{len(self.story)}"
        self.rng.choice(self.chargers)["id"] = name
        if self.rng.random() < 0.5:
            self.lab.data["boards"][0]["id"] = self.chargers[0]["board"] = self.chargers[1]["board"] = name
        self.take_up_the_edit()

    def walk_in(self):
        self.occupied = self.time.now, self.time.now + self.rng.choice([1, 8])
        self.lab.devices.deliver("door", "open")

    def watch_the_door(self):
        while True:
            self.time.sleep(0.5)
            if not self.occupied[0] <= self.time.now < self.occupied[1]:
                self.lab.devices.deliver("door", "closed")

    # What a device does.

    def go_deaf(self):
        self.device.deaf_to = self.rng.choice([1, 2, 8])
        if self.rng.random() < 0.5:
            self.stop()

    def weld_and_stop(self):
        self.device.stuck = {n for n in (0, 1) if self.device.coils[n] != self.inverted[n]}
        self.stop()
        self.device.stuck = set()

    def vanish(self):
        self.device.gone_until = self.time.now + self.rng.choice([0.5, 3, 12])

    def come_on(self):
        channel = self.rng.randrange(2)
        self.device.move(channel, not self.inverted[channel])

    def toggle_auto_on(self):
        self.device.comes_on_after_s = None if self.device.comes_on_after_s else self.rng.uniform(0.5, 3)
        self.counted_from = self.time.now
        if self.rng.random() < 0.5:
            self.stop()


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("driver", BOARDS)
def test_every_driver_amid_all_troubles(virtual_lab, driver, seed):
    trial = Trial(virtual_lab, driver, TROUBLES, seed)
    trial.run(18)
    assert trial.offs_seen, "too little happened for this to prove anything"


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    "driver, troubles",
    [
        ("command", {"lag"}),
        ("modbus-tcp", {"lag", "deaf"}),
        ("zigbee", {"echo", "weld"}),
        ("modbus", {"auto on"}),
        ("modbus", {"delete"}),
        ("modbus", {"rename"}),
        ("modbus", {"people"}),
        ("tasmota", {"people", "crash"}),
    ],
    ids=lambda value: value if isinstance(value, str) else "+".join(sorted(value)),
)
def test_one_trouble_at_a_time(virtual_lab, driver, troubles, seed):
    trial = Trial(virtual_lab, driver, troubles, seed)
    trial.lab.hold("all", True, 3)
    trial.lab.wait(8)
    trial.run(30)
    assert len(trial.device.moves) > 2, "too little was on for this to prove anything"

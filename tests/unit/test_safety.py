"""A stateful property test of the core: random readings, commands, clock jumps and faulty relays."""

import math
import random

import numpy as np
import pytest

from chargectl.config.load import from_data
from chargectl.controller.core.core import Core
from chargectl.controller.core.events import (
    BoardReport,
    Conditions,
    Hold,
    Lapse,
    PeriodBegan,
    Reading,
    ReadingsHeard,
    Tick,
)
from chargectl.controller.core.knowledge import Knowledge
from chargectl.controller.core.messages import Grounds, Proposal
from chargectl.controller.report.build_status import describe
from tests.testbeds import placed, wired

STALE_S, MAX_ON_S, DWELL_S, WAKE = 25, 22, 4, 2
CHARGERS = np.array([(0, 0), (0.9, 0), (0, 0.9), (4, 4), (6, 0), (0, 6)])
DESK = [0.3, 0.3]
_GROUNDS = [Grounds.SENSORS_ASK, Grounds.WAKING]
BOARD_OF = np.arange(6) % 2
# All are on the board "b", and so c1's are on another board than its own. Only c4 may be switched hot.
STEPS = {
    0: {"phase_steps": 4, "phase_board": "b", "phase_channels": [4, 5]},
    3: {"phase_steps": 2, "phase_channels": [6], "phase_hot_switch": True},
    5: {"phase_steps": 2, "phase_channels": [7]},
}


class Bench:
    """It keeps its own account of what is allowed, and of what the relays may be doing."""

    def __init__(self, seed, steps=None):
        self.stepped = steps or {}
        self.rng, self.wake, self.now = random.Random(seed), seed % 2, 0.0
        limits = {
            "max_on": 3,
            "max_on_s": MAX_ON_S,
            "min_dwell_s": DWELL_S,
            "exposure": [{"id": "desk", "position_m": DESK}],
        }
        control = {
            "period_s": 10,
            "stale_after_s": STALE_S,
            "wake_periods": WAKE * self.wake,
            "quiet_s": 2 * (seed % 3 == 0),
        }
        data = placed(CHARGERS.tolist(), [(2, 2), (5, 1)], limits=limits, control=control)
        data = wired(data, {"id": "a", "driver": "sim", "max_on": 2}, {"id": "b", "driver": "sim"})
        data["chargers"] = [charger | self.stepped.get(n, {}) for n, charger in enumerate(data["chargers"])]
        testbed = from_data(data)
        self.real_steps, self.commanded_steps = np.zeros((2, 6), int)
        self.core = Core(testbed, Knowledge.fixed(testbed, "coherent"), 0.0)
        self.relays, self.commanded = np.zeros((2, 6), bool)
        self.changed_at = np.full(6, -math.inf)
        self.heard, self.holds, self.blind_run = {}, {}, 0
        self.flags = {"stopped": False, "connected": True, "leader": True}
        self.core.handle(Conditions(**self.flags))
        self.core.settle(0.0)

    def time_passes(self):
        self.now += self.rng.choices([0.1, 1, 3, 9, 26, 1e6], [20, 30, 30, 15, 2, 1])[0]

    def a_reading(self):
        sensor, at = self.rng.randrange(2), self.now - self.rng.choice([0, 0, 20])
        joules = self.rng.choice([0, 1e-3, 3e-3, 4e-3])
        self.core.handle(ReadingsHeard([Reading(sensor, joules, at)]))
        if at >= self.heard.get(sensor, [-math.inf])[0]:
            self.heard[sensor] = at, joules
        self.blind_run = 0

    def a_reckless_planner(self):
        wanted = np.array([self.rng.random() < 0.8 for _ in CHARGERS])
        grounds = self.rng.choice(_GROUNDS) if self.core.asking(self.now).any() else Grounds.WAKING
        steps = (
            np.array([self.rng.randrange(n) for n in self.core.relays.steps.counts]) if self.stepped else None
        )
        self.core.handle(
            PeriodBegan(self.now, Proposal(on=wanted, steps=steps, by="reckless", grounds=grounds))
        )
        self.blind_run += self.core.blind

    def a_board(self):
        board, how = (
            self.rng.randrange(2),
            self.rng.choices(["obeys", "only ons", "silent", "stuck"], [20, 4, 1, 1])[0],
        )
        mine = board == BOARD_OF
        self.relays[mine] = self.commanded[mine] | (self.relays[mine] & (how != "obeys"))
        if board == 1 and how == "obeys":
            self.real_steps = self.commanded_steps
        if how != "only ons":
            steps = self.real_steps[list(self.stepped)].tolist() if board == 1 and how == "obeys" else ()
            states = [-1] * 3 if how == "silent" else self.relays[mine].astype(int).tolist()
            self.core.handle(
                BoardReport(board, self.core.relays.serial, states, [how != "obeys"] * 3, self.now, steps)
            )

    def a_flag(self):
        self.flags = {flag: (self.rng.random() < 0.9) != (flag == "stopped") for flag in self.flags}
        self.core.handle(Conditions(**self.flags))

    def a_hold(self):
        charger, on, until = (
            self.rng.randrange(6),
            self.rng.random() < 0.6,
            self.now + self.rng.choice([2, 40]),
        )
        self.core.handle(Hold(charger, on, until))
        if not on or (self.flags["leader"] and not self.flags["stopped"]):
            self.holds[charger] = on, until

    def an_interruption(self):
        self.core.handle(Lapse(self.now, self.now))
        self.check_limits()

    def step(self):
        events = {self.time_passes: 30, self.a_reading: 8, self.a_reckless_planner: 12, self.a_board: 30}
        events |= {self.a_flag: 5, self.a_hold: 3, self.an_interruption: 1}
        self.rng.choices(list(events), list(events.values()))[0]()
        self.core.handle(Tick(self.now))
        self.check_limits()
        self.check_grounds()

    def check_steps(self, commanded):
        steps = self.core.relays.steps
        for charger, keys in self.stepped.items():
            is_hot = keys.get("phase_hot_switch") and not self.flags["stopped"]
            if steps.commanded[charger] != self.commanded_steps[charger] and not (
                is_hot or steps.failed[charger]
            ):
                assert not (self.relays[charger] or commanded[charger]), "a step changed under power"
            if commanded[charger] and not self.commanded[charger]:
                assert self.real_steps[charger] == steps.commanded[charger], "it came on at the wrong step"
        self.commanded_steps = steps.commanded.copy()

    def check_limits(self):
        commanded = self.core.relays.commanded.copy()
        self.check_steps(commanded)
        assert (self.now - self.changed_at[commanded & ~self.commanded] >= DWELL_S - 1e-5).all()
        assert not (self.relays & commanded & ~self.commanded).any(), "an off was overtaken"
        self.changed_at[commanded != self.commanded], self.commanded = self.now, commanded
        assert (self.now - self.changed_at[commanded] <= MAX_ON_S + 1e-5).all()
        on = self.relays | commanded
        field = sum(math.sqrt(4 / (4 * math.pi)) / math.dist(at, DESK) for at in CHARGERS[on])
        assert on.sum() <= 3 and on[BOARD_OF == 0].sum() <= 2 and field**2 <= 908.5 / 200

    def check_grounds(self):
        asks = any(self.now - at <= STALE_S and joules < 4e-3 for at, joules in self.heard.values())
        waking = self.wake and self.flags["connected"] and self.core.blind
        for charger in np.flatnonzero(self.commanded):
            on, until = self.holds.get(charger, (None, 0))
            assert self.flags["leader"] and not self.flags["stopped"]
            assert on if self.now < until else asks or waking
        assert self.blind_run <= WAKE * (1 + self.core.period // 20)


class ScriptedBench(Bench):
    """A script needs no sensor, but a stop ends it for good, so these runs are short."""

    ended = False

    def a_reckless_planner(self):
        wanted = np.array([self.rng.random() < 0.8 for _ in CHARGERS])
        self.core.handle(PeriodBegan(self.now, Proposal(on=wanted, by="script", grounds=Grounds.SCRIPT)))

    def check_grounds(self):
        self.ended |= self.flags["stopped"]
        for charger in np.flatnonzero(self.commanded):
            on, until = self.holds.get(charger, (None, 0))
            assert self.flags["leader"] and not self.flags["stopped"]
            assert on if self.now < until else not self.ended


def test_a_script_keeps_every_limit_and_does_not_outlive_a_stop():
    busy = ended = 0
    for bench in map(ScriptedBench, range(30)):
        for _ in range(200):
            bench.step()
            busy += bench.commanded.any()
        ended += bench.ended
    assert busy > 1000 and ended > 10, "too little happened for this to prove anything"


@pytest.mark.parametrize("steps", [None, STEPS], ids=["plain", "with phase steps"])
@pytest.mark.parametrize("seed", range(6))
def test_no_limit_is_exceeded_and_nothing_is_on_while_stopped_or_without_grounds(seed, steps):
    bench, busy, shifted = Bench(seed, steps), 0, 0
    for step in range(1000):
        bench.step()
        busy += bench.commanded.any()
        shifted += bench.real_steps[bench.commanded].any()
        if step % 20 == 0:
            assert all(
                charger["reason"]
                for charger in describe(bench.core.snapshot(), bench.now, {}, {})["chargers"]
            )
    assert busy > 80, "too little was on for this to prove anything"
    assert shifted or not steps

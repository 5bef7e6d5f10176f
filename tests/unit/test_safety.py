"""A stateful property test of the core, against relays that lag, fail and stick."""

import math

import numpy as np
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from config.load import from_data
from controller.core.core import Core
from controller.core.messages import Knowledge, Proposal
from controller.core.status import describe
from tests.testbeds import placed, wired

PERIOD_S, STALE_S, MAX_ON_S, DWELL_S, WAKE = 10, 25, 32, 7, 2
CHARGERS = [(0, 0), (0.9, 0), (0, 0.9), (4, 4), (6, 0), (0, 6)]
DESK = (0.3, 0.3)
BOARD_OF = np.arange(6) % 2


class Bench(RuleBasedStateMachine):
    @initialize(wake=st.booleans(), quiet=st.booleans())
    def build(self, wake, quiet):
        limits = {
            "max_on": 3,
            "max_on_s": MAX_ON_S,
            "min_dwell_s": DWELL_S,
            "exposure": [{"id": "desk", "position_m": list(DESK)}],
        }
        control = {
            "period_s": PERIOD_S,
            "stale_after_s": STALE_S,
            "wake_periods": WAKE * wake,
            "quiet_s": 2 * quiet,
        }
        data = placed(CHARGERS, [(2, 2), (5, 1)], limits=limits, control=control)
        testbed = from_data(
            wired(data, {"id": "a", "driver": "sim", "max_on": 2}, {"id": "b", "driver": "sim"})
        )
        self.knowledge, self.now, self.wake = Knowledge.fixed(testbed, "coherent"), 0.0, wake
        self.core = Core(testbed, self.knowledge, 0.0)
        self.relays, self.commanded = np.zeros((2, 6), bool)
        self.changed_at = np.full(6, -math.inf)
        self.heard, self.holds, self.blind_run = {}, {}, 0
        self.flags = {"stopped": False, "connected": True, "leader": True}
        self.core.set_flags(**self.flags)
        self.core.confirm_all(0.0)
        self.step()

    def step(self):
        self.core.step(self.now)
        commanded = self.core.switching.commanded
        assert (self.now - self.changed_at[commanded & ~self.commanded] >= DWELL_S - 1e-5).all()
        self.changed_at[commanded != self.commanded] = self.now
        self.commanded = commanded.copy()

    @rule(seconds=st.sampled_from([0.1, 1, 3, 9, 10, 26, 1e6]))
    def time_passes(self, seconds):
        self.now += seconds
        self.step()

    @rule(
        sensor=st.integers(0, 1),
        joules=st.sampled_from([0, 1e-3, 3e-3, 4e-3]),
        age_s=st.sampled_from([0, 0, 20]),
    )
    def a_reading(self, sensor, joules, age_s):
        self.core.hear([(sensor, joules, self.now - age_s)])
        if self.now - age_s >= self.heard.get(sensor, [-math.inf])[0]:
            self.heard[sensor] = self.now - age_s, joules
        self.blind_run = 0
        self.step()

    @rule(wanted=st.lists(st.booleans(), min_size=6, max_size=6) | st.just([True] * 6))
    def a_reckless_planner(self, wanted):
        blind = self.core.situation(self.now).blind
        self.core.decide(self.now, Proposal(np.array(wanted), self.knowledge, "reckless", blind))
        self.blind_run = self.blind_run + 1 if self.core.blind else self.blind_run
        self.step()

    @rule(
        board=st.integers(0, 1),
        how=st.sampled_from(["obeys", "obeys", "obeys", "only ons", "silent", "stuck"]),
    )
    def a_board(self, board, how):
        mine, serial = board == BOARD_OF, self.core.switching.serial
        self.relays[mine] = self.commanded[mine] | (self.relays[mine] & (how != "obeys"))
        if how != "only ons":
            states = [-1] * 3 if how == "silent" else self.relays[mine].astype(int).tolist()
            self.core.report(board, serial, states, [how != "obeys"] * 3, self.now)
        self.step()

    @rule(
        flag=st.sampled_from(["stopped", "connected", "leader"]), normal=st.sampled_from([True, True, False])
    )
    def a_flag(self, flag, normal):
        self.flags[flag] = normal != (flag == "stopped")
        self.core.set_flags(**self.flags)
        self.step()

    @rule(charger=st.integers(0, 5), on=st.booleans(), seconds=st.sampled_from([2, 50]))
    def a_hold(self, charger, on, seconds):
        self.core.hold(charger, on, self.now + seconds)
        if not on or (self.flags["leader"] and not self.flags["stopped"]):
            self.holds[charger] = on, self.now + seconds
        self.step()

    @invariant()
    def no_limit_is_exceeded_whichever_commands_have_reached_the_relays(self):
        on = self.relays | self.commanded
        field = sum(math.sqrt(4 / (4 * math.pi)) / math.dist(at, DESK) for at in np.array(CHARGERS)[on])
        assert on.sum() <= 3 and on[BOARD_OF == 0].sum() <= 2 and field**2 <= 908.5 / 200
        assert (self.now - self.changed_at[self.commanded] <= MAX_ON_S + 1e-5).all()

    @invariant()
    def nothing_is_on_without_grounds(self):
        asks = any(self.now - at <= STALE_S and joules < 4e-3 for at, joules in self.heard.values())
        waking = self.wake and self.flags["connected"] and self.core.blind
        for charger in np.flatnonzero(self.commanded):
            on, until = self.holds.get(charger, (None, 0))
            assert self.flags["leader"] and not self.flags["stopped"]
            assert on if self.now < until else asks or waking
        assert self.blind_run <= WAKE * (1 + self.core.period // 20)

    @invariant()
    def everything_has_a_reason(self):
        assert all(charger["reason"] for charger in describe(self.core.snapshot(), self.now)["chargers"])


TestBench = Bench.TestCase
TestBench.settings = settings(max_examples=120, stateful_step_count=60)

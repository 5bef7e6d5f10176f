import numpy as np
import pytest

from chargectl.config.load import from_data
from chargectl.controller.core.core import Core
from chargectl.controller.core.messages import Proposal
from chargectl.controller.planners.problem import NEVER
from chargectl.controller.planners.wgp import Wgp
from chargectl.controller.policy.policy import Policy
from chargectl.controller.report.status import describe
from chargectl.controller.report.why import why
from chargectl.controller.storage.saving import restore_estimates, save_estimates
from tests.testbeds import merged, placed, wired


class Rig:
    """c1 and c2 cancel at s1."""

    def __init__(self, *boards, **changes):
        data = placed([(0, 0), (6.165, 0)], [(3, 0)], radio={"model": "coherent"}, control={"planner": "wgp"})
        self.policy = Policy(
            from_data(wired(merged(data, changes), *boards or [{"id": "a", "driver": "sim"}]))
        )
        self.core = Core(self.policy.testbed, self.policy.knowledge, 0.0)
        self.core.set_flags(stopped=False, connected=True, leader=True)
        self.core.confirm_all(0.0)

    def period(self, at, reading_mj=None):
        if reading_mj is not None:
            self.core.hear([(0, reading_mj / 1e3, at)])
        self.core.decide(at, self.policy.think(self.core.situation(at), NEVER))
        return self.step(at)

    def step(self, at):
        while self.core.step(at):
            self.core.confirm_all(at)
        return self.core.switching.commanded.tolist()

    def why(self, name, at):
        return why(describe(self.core, at) | {"boards": [], "broker": {"connected": True}}, name)


def test_an_estimate_is_carried_forward_until_it_is_stale():
    rig = Rig()
    assert rig.period(0, 0) == rig.period(20) == [True, False]
    assert rig.core.estimates.energy(40, rig.core.knowledge) * 1e3 == pytest.approx(2 * 1.232483)
    assert any(rig.step(59)) and not any(rig.step(61))
    assert "last reported 4 min ago" in rig.why("s1", 240)


def test_a_sensor_that_reports_seldom_can_have_an_age_limit_of_its_own():
    rig = Rig(sensors=[{"id": "s1", "position_m": [3, 0], "stale_after_s": 600}])
    rig.period(0, 0)
    assert rig.core.asking(599).all() and not rig.core.asking(601).any()


def test_a_full_sensor_asks_again_only_below_recharge_below():
    rig = Rig()
    assert [any(rig.period(20 * n, mj)) for n, mj in enumerate([4, 3, 2.1, 1.9, 3.1])] == [
        False,
        False,
        False,
        True,
        True,
    ]


def test_a_restored_reading_is_not_fresh_but_a_full_sensor_stays_full():
    before, after = Rig(), Rig()
    before.period(0, 4)
    restore_estimates(after.core, save_estimates(before.core), 0.0, whole_round=False)
    assert after.core.period == 1 and not after.core.estimates.fresh(0).any()
    assert not any(after.period(0, 3))


def test_quiet_s_ends_each_period_with_everything_off():
    rig = Rig(control={"quiet_s": 5})
    assert any(rig.period(0, 0)) and rig.core.next_change(0) == 15 and not any(rig.step(15))
    assert "quiet_s" in rig.why("c1", 16)


def test_blind_charging_is_bounded_and_backs_off():
    rig = Rig(control={"wake_periods": 3})
    on = np.flatnonzero([any(rig.period(20 * n)) for n in range(200)])
    bursts = np.split(on, np.flatnonzero(np.diff(on) > 1) + 1)
    assert {len(burst) for burst in bursts} == {3} and (np.diff([burst[0] for burst in bursts], 2) > 0).all()


def test_an_off_on_one_board_goes_out_before_an_on_on_another():
    rig = Rig({"id": "a", "driver": "sim"}, {"id": "b", "driver": "sim"})
    rig.period(0, 0)
    rig.core.decide(20, Proposal(np.array([False, True]), rig.core.knowledge, "test"))
    rig.core.step(20)
    assert not rig.core.switching.commanded.any()
    rig.core.confirm_all(20.1)
    assert rig.step(20.1) == [False, True]


def test_a_planner_that_raises_is_replaced_by_wgp(monkeypatch):
    rig = Rig(control={"planner": "greedy"})
    monkeypatch.setattr("chargectl.controller.planners.greedy.Greedy.plan", lambda *_: 1 / 0)
    assert rig.period(0, 0) == [True, False] and "ZeroDivisionError" in rig.core.proposal.trouble
    assert rig.core.proposal.by == Wgp.__name__.lower()


@pytest.mark.parametrize(
    "limits, reason",
    [
        ({}, "c2 is off: with c1 on, it would cancel 100% of the power at s1."),
        ({"max_on": 1}, "c2 is off: held by max_on = 1."),
        (
            {"exposure": [{"id": "desk", "position_m": [6.2, 0]}]},
            'c2 is off: held by the exposure limit at "desk" (4.54 W/m²).',
        ),
    ],
)
def test_why_gives_numbers(limits, reason):
    rig = Rig(limits=limits)
    rig.period(0, 0)
    assert rig.why("c2", 0) == reason
    assert "from 0 mJ to 1.23 mJ" in rig.why("c1", 0) and "about 1.23 mJ a period" in rig.why("s1", 0)


def test_a_charger_is_not_switched_on_again_until_its_off_has_happened():
    rig = Rig(control={"quiet_s": 1})
    rig.period(0, 0)
    rig.core.step(19)
    rig.core.decide(20, Proposal(np.array([True, False]), rig.core.knowledge, "test"))
    assert not rig.core.step(20)
    rig.core.confirm_all(20.5)
    assert rig.step(20.5) == [True, False]


def test_the_dwell_also_follows_an_interruption_and_a_restart():
    rig, restarted = Rig(limits={"min_dwell_s": 5}), Rig(limits={"min_dwell_s": 5})
    rig.core.hold(0, True, 99)
    assert any(rig.step(0))
    rig.core.interrupt(1)
    rig.core.confirm_all(1)
    restore_estimates(restarted.core, save_estimates(rig.core), 1.0, whole_round=False)
    restarted.core.hold(0, True, 99)
    assert [any(each.step(at)) for each in (rig, restarted) for at in (5.9, 6)] == [False, True] * 2

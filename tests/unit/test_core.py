import numpy as np
import pytest

from chargectl.controller.core.events import Hold, Lapse, PeriodBegan, Tick
from chargectl.controller.core.messages import Proposal
from chargectl.controller.daemon.planning import PlanningWorker
from chargectl.controller.storage.checkpoint import checkpoint_of_core
from chargectl.controller.storage.estimates import restore_estimates, save_estimates
from tests.rig import Rig
from tests.servers import wait_for


def test_an_estimate_is_carried_forward_until_it_is_stale():
    rig = Rig()
    assert rig.period(0, 0) == rig.period(20) == [True, False]
    assert rig.core.estimates.energy(40) * 1e3 == pytest.approx(2 * 1.232483)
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
    restore_estimates(after.core, save_estimates(before.core, 0), whole_round=False)
    assert after.core.period == 1 and not after.core.estimates.fresh(0).any()
    assert not any(after.period(0, 3))


def test_a_whole_round_charges_a_sensor_that_was_full_in_the_last_run():
    before, after = Rig(), Rig()
    before.period(0, 4)
    restore_estimates(after.core, save_estimates(before.core, 0), whole_round=True)
    assert any(after.period(0, 3))


def test_quiet_s_ends_each_period_with_everything_off():
    rig = Rig(control={"quiet_s": 5})
    assert any(rig.period(0, 0)) and rig.core.interlock.next_change(0) == 15 and not any(rig.step(15))
    assert "quiet_s" in rig.why("c1", 16)


def test_blind_charging_is_bounded():
    rig = Rig(control={"wake_periods": 3})
    on = np.flatnonzero([any(rig.period(20 * n)) for n in range(200)])
    bursts = np.split(on, np.flatnonzero(np.diff(on) > 1) + 1)
    assert {len(burst) for burst in bursts} == {3} and len(on) <= 200 / 5


def test_an_off_on_one_board_goes_out_before_an_on_on_another():
    rig = Rig({"id": "a", "driver": "sim"}, {"id": "b", "driver": "sim"})
    rig.period(0, 0)
    rig.core.handle(PeriodBegan(20, Proposal(on=np.array([False, True]), by="test")))
    rig.core.handle(Tick(20))
    assert not rig.core.relays.commanded.any()
    rig.confirm(20.1)
    assert rig.step(20.1) == [False, True]


def test_a_planner_that_raises_is_replaced_by_wgp(monkeypatch):
    monkeypatch.setattr("chargectl.controller.planners.baselines.greedy.Greedy.plan", lambda *_: 1 / 0)
    rig = Rig(control={"planner": "greedy"})
    rig.hear(0, 0)
    worker = PlanningWorker(rig.policy, lambda: 0.0)
    worker.begin(rig.core.situation(0), 0)
    wait_for(lambda: worker._pending[0].proposal)
    proposal = wait_for(worker.take)
    worker.close()
    assert proposal.on.tolist() == [True, False] and "ZeroDivisionError" in proposal.trouble.error
    assert proposal.by == "wgp"


def test_a_query_changes_nothing():
    rig = Rig(radio={"model": "learned"}, limits={"max_on": 1, "max_on_s": 50}, control={"quiet_s": 2})
    rig.period(0, 0)
    rig.hear(20, 1.2)
    core, before, events = rig.core, checkpoint_of_core(rig.core), len(rig.core.journal)
    core.situation(20), core.would_admit(20, core.proposal), core.interlock.judge(99), rig.why("c2", 99)
    np.testing.assert_equal(checkpoint_of_core(core), before)
    assert len(core.journal) == events


@pytest.mark.parametrize(
    "limits, reason",
    [
        ({}, "c2 is off: with c1 on, it would cancel 100% of the power at s1."),
        ({"max_on": 1}, "c2 is off: kept off by max_on = 1."),
        (
            {"exposure": [{"id": "desk", "position_m": [6.2, 0]}]},
            'c2 is off: kept off by the exposure limit at "desk" (4.54 W/m²).',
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
    rig.core.handle(Tick(19))
    rig.core.handle(PeriodBegan(20, Proposal(on=np.array([True, False]), by="test")))
    assert not rig.core.handle(Tick(20))
    rig.confirm(20.5)
    assert rig.step(20.5) == [True, False]


def test_the_dwell_also_follows_an_interruption_and_a_restart():
    rig, restarted = Rig(limits={"min_dwell_s": 5}), Rig(limits={"min_dwell_s": 5})
    rig.core.handle(Hold(0, True, 99))
    assert any(rig.step(0))
    rig.core.handle(Lapse(0, 1))
    rig.confirm(1)
    restarted.core.relays.assume_just_opened(1.0)
    restarted.core.handle(Hold(0, True, 99))
    assert [any(each.step(at)) for each in (rig, restarted) for at in (5.9, 6)] == [False, True] * 2

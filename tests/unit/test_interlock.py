"""Each rule of the interlock, with the reason that it gives."""

import numpy as np
import pytest

from chargectl.controller.core.events import BoardReport, Conditions, Hold, Lapse, PeriodBegan, Tick
from chargectl.controller.core.interlock import Reason
from chargectl.controller.core.messages import Proposal
from chargectl.controller.core.relay_states import OFF, ON, UNKNOWN
from chargectl.controller.daemon.state.restore import EarlierRun
from chargectl.controller.storage.restraints import SavedRestraints, save_restraints
from tests.rig import RUNNING, Rig


def reason(rig, at, charger=0):
    return Reason(rig.core.interlock.judge(at).reasons[charger])


def held_on(**changes):
    rig = Rig(**changes)
    rig.core.handle(Hold(0, True, 1000))
    assert rig.step(0) == [True, False] and reason(rig, 0) is Reason.HELD_ON
    return rig


def restarted(rig, at, after_s=0, **changes):
    """A new run, which takes up what the old one would have stored at that time."""
    new = Rig(**changes)
    new.core.period = rig.core.period
    saved = SavedRestraints.unpack(save_restraints(rig.core, at, boundary := (at // 20 + 1) * 20).pack())
    EarlierRun(None, [saved], False).restrain(
        new.core, at + after_s, boundary, whole_round=False, reloaded=False
    )
    return new


def test_a_report_from_before_the_off_does_not_count_as_off():
    rig = held_on(limits={"max_on": 1})
    core, stale = rig.core, rig.core.relays.serial
    for event in (
        Hold(0, True, 0),
        Hold(1, True, 99),
        Tick(1),
        BoardReport(0, stale, [OFF, OFF], [False] * 2, 1),
    ):
        core.handle(event)
    assert not core.handle(Tick(9)) and reason(rig, 9, 1) is Reason.OFFS_FIRST
    rig.confirm(9)
    assert rig.step(9) == [False, True]


def test_the_off_for_max_on_s_is_sent_early_by_the_time_that_it_takes():
    rig = held_on(limits={"max_on_s": 30}, latency_s=2)
    assert rig.core.interlock.next_change(1) == 28
    assert rig.step(27.9) == [True, False] and rig.step(28.1) == [False, False]


def test_a_charger_rests_for_half_a_period_after_max_on_s():
    rig = held_on(limits={"max_on_s": 30})
    assert [rig.step(at)[0] for at in (30.1, 31, 40, 40.2)] == [False, False, False, True]


def test_a_charger_that_would_not_last_the_period_is_explained_by_max_on_s():
    rig = Rig(limits={"max_on_s": 50}, harvester={"capacity_mj": 400})
    assert [rig.period(at, 0) for at in (0, 20, 40)] == [[True, False]] * 2 + [[False, True]]
    assert rig.why("c1", 41).startswith("c1 is off: kept off by max_on_s = 50.")


def test_an_overdue_plan_goes_off_though_sensors_still_ask():
    rig = Rig()
    rig.period(0, 0)
    rig.hear(39, 1)
    assert rig.step(39.9) == [True, False] and rig.step(40) == [False, False]
    assert reason(rig, 40) is Reason.OVERDUE


@pytest.mark.parametrize("halt", [Conditions(True, True, True), Conditions(False, True, False)])
def test_a_hold_on_ends_with_a_stop_or_the_lease_and_a_hold_off_does_not(halt):
    rig = held_on()
    for event in (Hold(1, False, 99), halt, Tick(1), RUNNING):
        rig.core.handle(event)
    assert rig.step(2) == [False, False] and reason(rig, 2, 1) is Reason.HELD_OFF


def test_a_lapse_ends_the_period_and_makes_the_relays_unknown():
    rig = Rig()
    rig.period(0, 0)
    rig.core.handle(Lapse(since=2, at=9))
    assert rig.core.relays.confirmed.tolist() == [UNKNOWN, OFF]
    assert rig.step(9) == [False, False] and reason(rig, 10) is Reason.LAPSED
    assert rig.core.estimates.energy(20) * 1e3 == pytest.approx(1.232483 / 10)


@pytest.mark.parametrize(
    "events, learned",
    [
        ([], 1),
        ([Lapse(2, 9)], 0),
        ([BoardReport(0, 1, [UNKNOWN] * 2, [True] * 2, 5)], 0),
        ([BoardReport(0, 1, [OFF, OFF], [False] * 2, 5), BoardReport(0, 1, [ON, OFF], [False] * 2, 6)], 0),
    ],
    ids=["undisturbed", "frozen", "board lost", "cut off by its timer"],
)
def test_nothing_is_learned_from_time_in_which_a_relay_was_unknown(events, learned):
    rig = Rig(radio={"model": "learned"})
    rig.hear(0, 0)
    rig.study(0)
    rig.core.handle(Hold(0, True, 99))
    rig.step(0)
    for event in events:
        rig.core.handle(event)
    rig.hear(20, 0.4)
    rig.study(20)
    assert rig.policy.learning.learner.observations == learned


def test_a_hold_on_yields_to_a_hold_off():
    rig = Rig()
    rig.core.handle(Hold(0, False, 100, at=0))
    rig.core.handle(Hold(0, True, 12, at=10))
    assert [reason(rig, at, 0) for at in (11, 99, 101)] == [
        Reason.HELD_OFF,
        Reason.HELD_OFF,
        Reason.NOT_ASKED,
    ]


def test_after_a_reboot_a_rest_has_all_the_time_that_it_had_left():
    rig, new = (Rig(limits={"max_on_s": 30}) for _ in range(2))
    rig.core.interlock.rest(0, until=100)
    saved = save_restraints(rig.core, 10, 20).model_copy(update={"boot": "another"})
    EarlierRun(None, [saved], False).restrain(new.core, 5000, 5002, whole_round=False, reloaded=False)
    assert new.core.interlock.rest_until[0] == 5090


@pytest.mark.parametrize("ended_at, free_at", [(31, 40.1), (29, 41)], ids=["in its rest", "while on"])
def test_the_rest_after_max_on_s_outlives_a_restart(ended_at, free_at):
    limits = {"max_on_s": 30}
    rig = held_on(limits=limits)
    rig.step(min(ended_at, 30.1))
    new = restarted(rig, ended_at, after_s=2, limits=limits)
    new.core.handle(Hold(0, True, 99))
    new.core.handle(Hold(1, True, 99))
    assert new.step(free_at - 0.1) == [False, True] and new.step(free_at + 0.1) == [True, True]


def test_restarts_grant_no_more_blind_charging_than_one_run_has():
    control = {"wake_periods": 3, "planner": "wgp"}
    steady, rig, on = Rig(control=control), Rig(control=control), []
    for period in range(80):
        on.append(any(rig.period(20 * period)))
        rig = restarted(rig, 20 * period + 1, control=control)
    assert on == [any(steady.period(20 * period)) for period in range(80)] and 0 < sum(on) <= 80 / 5


def test_a_sensor_that_was_given_up_keeps_its_pause_until_something_is_moved():
    far = {"sensors": [{"id": "s1", "position_m": [90, 0]}]}
    rig = Rig(**far)
    rig.period(0, 0)
    same, moved = restarted(rig, 1, **far), restarted(rig, 1)
    assert np.array_equal(same.core.reachability.retry_at, rig.core.reachability.retry_at)
    assert same.core.reachability.paused(2).all() and not moved.core.reachability.paused(2).any()


def test_restraints_that_cannot_be_read_grant_no_burst_of_blind_charging():
    new, damaged = (Rig(control={"wake_periods": 3}) for _ in range(2))
    EarlierRun(None, [None], False).restrain(damaged.core, 0, 0, whole_round=False, reloaded=False)
    assert any(new.period(0))
    assert not any(damaged.period(0))


def test_nothing_is_switched_on_until_the_restraints_have_been_read():
    rig = Rig()
    rig.core.interlock.starting = True
    assert rig.period(0, 0) == [False, False]
    assert reason(rig, 0) is Reason.STARTING


def test_no_blind_charging_is_granted_while_no_sensor_could_be_heard():
    rig = Rig(control={"wake_periods": 3})
    assert rig.core.interlock.may_wake(0, 0)
    rig.core.handle(Conditions(stopped=False, connected=False, leader=True))
    assert not rig.core.interlock.may_wake(0, 0)


@pytest.mark.parametrize("power, other", [(OFF, Reason.HELD_ON), (UNKNOWN, Reason.SET_LIMIT)])
def test_a_charger_on_a_failed_board_counts_against_the_limits_unless_it_is_known_to_be_off(power, other):
    rig = Rig({"id": "a", "driver": "sim", "channels": 1}, {"id": "b", "driver": "sim"}, limits={"max_on": 1})
    for event in (BoardReport(0, 1, [power], [True], 0), Hold(0, True, 99), Hold(1, True, 99)):
        rig.core.handle(event)
    assert [reason(rig, 5, charger) for charger in (0, 1)] == [Reason.BOARD_FAILED, other]


def test_a_charger_whose_dwell_outlasts_the_boundary_stays_out_for_the_whole_period():
    rig = held_on(limits={"min_dwell_s": 10})
    rig.core.handle(Hold(0, True, 0))
    rig.step(15)
    rig.core.handle(PeriodBegan(20, Proposal(on=np.array([True, False]), by="a test")))
    assert rig.step(30) == [False, False]
    assert reason(rig, 30) is Reason.MIN_DWELL_S


def test_a_charger_is_not_switched_on_if_its_off_would_be_due_before_the_on_has_happened():
    rig = Rig(limits={"max_on_s": 30}, latency_s=31)
    rig.core.handle(Hold(0, True, 99))
    assert reason(rig, 0) is Reason.MAX_ON_S

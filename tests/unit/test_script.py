"""Scripts in virtual time, their files, and the summary of recorded runs."""

import shutil

import pytest

from chargectl.config.errors import InputError
from chargectl.config.tables.script import ScriptRow, read_script
from chargectl.controller.core.events import Conditions, Hold, PeriodBegan
from chargectl.controller.core.interlock import Reason
from chargectl.controller.planners.problem import NEVER
from chargectl.controller.policy.script import Cut, Script
from tests.rig import RUNNING, Rig
from tests.testbeds import ROOT

C1, C2, BOTH, NONE = [True, False], [False, True], [True, True], [False, False]


def scripted(*rows, **changes):
    """No sensor is ever heard."""
    rig = Rig(**changes)
    rig.policy = Script(
        rig.core.testbed, [ScriptRow(on=tuple(on.split()), periods=periods) for on, periods in rows]
    )
    return rig


def played(rig, start=0):
    sets = []
    while not rig.policy.finished(rig.core, at := start + 20 * len(sets)):
        sets.append(rig.period(at))
    return sets


def test_it_follows_its_rows_with_no_telemetry_and_no_broker():
    rig = scripted(("c1", 2), ("", 1), ("c1 c2", 1))
    rig.core.handle(Conditions(stopped=False, connected=False, leader=True))
    assert played(rig) == [C1, C1, NONE, BOTH] and not rig.policy.cuts and rig.policy.rows_run == 3
    assert "row 3 of the script" in rig.why("c2", 61)


@pytest.mark.parametrize(
    ("limits", "sets", "cuts"),
    [
        ({"max_on": 1}, [C1, C1, C2, C1], {Cut(1, 1, Reason.SET_LIMIT, "max_on = 1"): 2}),
        ({"max_on_s": 45}, [BOTH, BOTH, NONE, C1], {Cut(2, 1, Reason.MAX_ON_S, None): 1}),
        ({"min_dwell_s": 30}, [BOTH, BOTH, C2, NONE], {Cut(3, 0, Reason.MIN_DWELL_S, None): 1}),
    ],
)
def test_it_stays_within_each_limit_and_knows_which_row_was_cut(limits, sets, cuts):
    rig = scripted(("c1 c2", 2), ("c2", 1), ("c1", 1), limits=limits)
    assert played(rig) == sets and rig.policy.cuts == cuts


def test_a_cut_within_a_period_is_noted_but_quiet_is_no_cut():
    rig = scripted(("c1 c2", 1), control={"quiet_s": 5})
    rig.period(0)
    rig.core.handle(Hold(1, False, 10))
    assert [rig.step(at) for at in (5, 11, 16)] == [C1, BOTH, NONE]
    assert rig.policy.finished(rig.core, 20) and rig.policy.cuts == {Cut(1, 1, Reason.HELD_OFF, None): 1}


def test_the_dwell_after_a_start_delays_the_first_row_and_does_not_cut_it():
    rig = scripted(("c1", 1), limits={"min_dwell_s": 30})
    rig.core.relays.assume_just_opened(0)
    assert played(rig) == [NONE, NONE, C1] and not rig.policy.cuts


def test_a_period_that_was_not_ready_in_time_is_made_up():
    rig = scripted(("c1", 1), ("c2", 1))
    rig.period(0)
    late = rig.policy.propose(rig.study(20), NEVER)
    for at, proposal, on in ((20, None, NONE), (40, late, C2)):
        assert not rig.policy.finished(rig.core, at)
        rig.core.handle(PeriodBegan(at, proposal))
        assert rig.step(at) == on
    assert rig.policy.finished(rig.core, 60) and rig.policy.gaps == 1


@pytest.mark.parametrize("halt", [Conditions(True, True, True), Conditions(False, True, False)])
def test_a_stop_or_a_lost_lease_ends_it_for_good_even_if_a_sensor_asks(halt):
    rig = scripted(("c1", 9))
    assert rig.period(0) == C1
    rig.core.handle(halt)
    rig.core.handle(RUNNING)
    assert rig.step(1) == NONE and rig.policy.finished(rig.core, 20)
    assert rig.period(20, reading_mj=0) == NONE


@pytest.mark.parametrize(
    "text",
    [
        "on,periods\n1 2,2\n,3\n'far one',1\n",
        "\ufeffPeriods;On;note\r\n2;2 1;warm up\r\n3;;\r\n# a comment\r\n1;far one;x\r\n",
        '[{"on": "1 2", "periods": 2}, {"on": "", "periods": 3}, {"on": "far one", "periods": 1}]',
    ],
)
def test_a_script_is_read_as_people_write_it(tmp_path, text):
    (path := tmp_path / "steps.csv").write_text(text)
    rows = read_script(path, ["1", "2", "far one"])
    assert [(row.on, row.periods) for row in rows] == [(("1", "2"), 2), ((), 3), (("far one",), 1)]


def test_a_script_may_begin_with_a_pause_and_have_only_pauses(tmp_path):
    (path := tmp_path / "steps.csv").write_text("on,periods\n,2\n,2\n")
    assert read_script(path, ["c1"]) == [ScriptRow(periods=2)] * 2


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ("on,periods\nc1,1\nc11,1\n", 'csv:3: there is no charger "c11". Did you mean "c1"?'),
        ("on,periods\nc1,1.5\n", "csv:2: periods should be a valid integer"),
        ("on,periods\nc1,0\n", "greater than or equal to 1"),
        ("on,periods\nc1,\nc1,2\n", "periods is missing"),
        ("on,periods\nc1,two\nc1,2\n", "not a number"),
        ("on,periods\nc1,c2,2\n", "3 values"),
        ("on,seconds\nc1,2\n", '"seconds"'),
        ("on,periods\n", "no rows"),
    ],
)
def test_a_wrong_script_is_explained(tmp_path, text, told):
    (path := tmp_path / "steps.csv").write_text(text)
    with pytest.raises(InputError) as caught:
        read_script(path, ["c1", "c2"])
    assert told in str(caught.value)


def test_a_record_of_release_0_1_has_its_run_summed_up(run, tmp_path):
    shutil.copytree(ROOT / "tests/fixtures/v1", tmp_path, dirs_exist_ok=True)
    (row,) = run("export", "--table", "runs", "--json").json["rows"]
    switches = run("export", "--table", "switches", "--json").json["rows"]
    assert (row["label"], row["periods"], row["periods_on"], row["filled"]) == (None, 6, 5, 2)
    assert row["switchings"] == 4 and row["ended_cleanly"] and row["ended"] == switches[-1]["time"]
    eirp_w = 4  # c1 for five periods of 0.25 s, and c2 for one
    assert row["radiated_j"] == pytest.approx(6 * 0.25 * eirp_w, rel=0.05)

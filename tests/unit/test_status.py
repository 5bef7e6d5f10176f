"""The status, `why` and the timeline say only what is true, and `ctl status` stays short."""

import re

import pytest

from chargectl.controller.cli.status_text import status_lines
from chargectl.controller.core.events import Reading, ReadingsHeard
from chargectl.controller.daemon.api.history import History
from chargectl.controller.report.build_status import describe
from chargectl.controller.report.words import duration, energy, power
from chargectl.controller.storage.record_reader import FILE, RecordReader
from chargectl.controller.storage.record_writer import RecordWriter
from chargectl.model.numbers import figure
from tests.rig import SURROUNDINGS, Rig


def status_of(rig, at, **changes):
    return describe(rig.core, at, SURROUNDINGS | changes, {})


def text_of(status, **options):
    return "\n".join(status_lines(status | {"running": True}, **options))


def crowd(levels, **changes):
    """A rig with a sensor of 4 mJ at each level, or unheard for None."""
    sensors = [{"id": f"s{n}", "position_m": [1 + n / 500, 1]} for n in range(len(levels))]
    rig = Rig({"id": "a", "driver": "sim", "channels": 40}, sensors=sensors, **changes)
    readings = [Reading(n, 4e-3 * level, 0.0) for n, level in enumerate(levels) if level is not None]
    rig.core.handle(ReadingsHeard(readings))
    return rig


def test_a_sensor_that_has_drained_is_not_called_full_though_it_does_not_ask():
    rig = Rig(control={"recharge_below": 0.5})
    rig.period(0, 4.0)
    assert "is full" in rig.why("s1", 0) and status_of(rig, 0)["reason"] == "every sensor is full"
    rig.period(20, 2.8)
    status = status_of(rig, 20)
    assert (status["full"], status["sensors"][0]["state"]) == (1, "full")  # as scripts know them
    assert (status["at_capacity"], status["sensors"][0]["condition"]) == (0, "enough")
    assert "full" not in (rig.why("s1", 20) + status["reason"])
    assert "Full: 0 of 1" in text_of(status) and re.search(r"s1 +enough +2.8 mJ +70%", text_of(status))


def test_the_model_does_not_fill_a_dead_sensor():
    rig = Rig(control={"stale_after_s": 50})
    rig.period(0, 1.24)
    for at in (20, 40):
        rig.period(at)
    assert "(31%)" in rig.why("s1", 45) and "the model expects 4 mJ by now" in rig.why("s1", 45)
    assert "31%" in text_of(status_of(rig, 45))
    rig.period(60)
    (sensor,) = status_of(rig, 60)["sensors"]
    assert (sensor["condition"], sensor["energy_mj"], sensor["harvest_uw"]) == ("silent", 1.24, None)
    assert "(31%)" in rig.why("s1", 60) and "31%" in text_of(status_of(rig, 60))


def test_the_harvest_is_a_mean_over_time_and_the_volts_are_those_read():
    rig = Rig(harvester={"capacity_mj": None, "capacitance_f": 0.002, "full_v": 2, "consumption_uw": 10})
    rig.period(0, 1.0)
    (first,) = status_of(rig, 10)["sensors"]
    assert first["voltage_v"] == 1 and first["harvest_uw"] == pytest.approx(first["gain_mj"] * 50, abs=0.1)
    assert rig.period(20, 4.0) == [False, False]
    assert status_of(rig, 40)["sensors"][0]["harvest_uw"] == pytest.approx(first["harvest_uw"] / 2, abs=0.1)


def test_under_sustain_a_charger_is_credited_with_what_a_full_sensor_uses():
    rig = Rig(control={"goal": "sustain"}, harvester={"consumption_uw": 10})
    rig.period(0, 1.0)
    rig.hear(1, 4.0)
    assert "from 0 mJ to 0.2 mJ" in rig.why("c1", 1)


def test_sensors_are_ranked_by_need():
    rig = crowd([0.9, None, 0.5, 0.0, 0.7], harvester={"consumption_uw": 10})
    assert re.findall(r"^s\d", text_of(status_of(rig, 1)), re.M) == ["s3", "s1", "s2", "s4", "s0"]


def test_a_large_testbed_is_summed_up_unless_all_is_asked_for():
    chargers = [{"id": f"c{n}", "position_m": [n, 0]} for n in range(40)]
    boards = [{"id": f"b{n}", "driver": "sim", "state": "ok" if n else "degraded"} for n in range(25)]
    faults = [{"kind": "silent", "id": f"s{n}", "text": f"s{n} is stale"} for n in range(300)]
    faults.append({"kind": "board", "id": "b0", "text": "b0 does not answer"})
    rig = crowd([0.5] * 999 + [0.1], chargers=chargers)
    status = status_of(rig, 1, boards=boards, faults=faults)
    text = text_of(status)
    assert len(text.splitlines()) < 35 and len(text_of(status, everything=True).splitlines()) > 1365
    for told in ("25 boards: 1 degraded, 24 ok", "296 more", "b0 does not answer", "\ns999 ", "40 off"):
        assert told in text


def test_no_figure_has_an_exponent():
    assert (energy(2.19), figure(2190.4), figure(0.000012345), figure(999.6)) == (
        "2.19 J", "2190", "0.0000123", "1000",
    )  # fmt: skip
    for value in (digits * 10.0**exponent for exponent in range(-15, 10) for digits in (1, 2.19, 9.996)):
        assert not re.search(r"\de", " ".join(words(value) for words in (figure, energy, power, duration)))
    rig = Rig(harvester={"capacity_mj": 25000})
    rig.period(0, 2190)
    assert "2.19 J of 25 J" in rig.why("s1", 0) and "2.19 J" in text_of(status_of(rig, 0))


def test_the_timeline_goes_on_from_the_record_though_the_sensors_have_changed(tmp_path):
    status, writer = status_of(crowd([0.25, 0.5]), 1), RecordWriter(tmp_path)
    for period in range(1, 131):  # the last is also one of this run
        writer.add_period(0, status | {"period": period}, [], {})
    writer.close()
    history = History(["s1", "new"], RecordReader(tmp_path))
    history.add(status | {"period": 130})
    rows = history.rows("s1")
    assert [row["period"] for row in rows] == list(range(11, 131))
    assert {row["level"] for row in rows} == {0.5} and history.rows("new")[0]["level"] is None

    (tmp_path / FILE).write_bytes(b"damaged" * 100)
    assert History(["s1"], RecordReader(tmp_path)).rows(None) == []

"""Boards and the disk misbehave under a running daemon."""

import resource
import signal
import sqlite3

import pytest
import serial

from chargectl.controller.storage.record import RecordReader
from tests.lab import RACK, hungry

OTHER = RACK | {"id": "other", "port": "other", "timeout_s": 0.5}


@pytest.mark.parametrize("fault", ["silent", "garbled", "unplugged", "stuck"])
def test_a_bad_board_is_planned_around_and_is_off_before_it_is_used_again(make_lab, fault):
    lab = make_lab(hungry(RACK, OTHER))
    daemon = lab.charging()
    wire, board = lab.bench.wires[0], lab.bench.boards["rack"]
    if fault == "unplugged":
        wire.unplug()
    elif fault == "stuck":
        board.coils[7], board.stuck = True, {7}
    else:
        setattr(wire, fault, True)
    assert 'board "rack" is degraded' in lab.wait_fault("board")
    lab.next_periods(2)
    assert lab.next_set() == lab.next_set() == ["c2"]
    assert "degraded" in lab.ctl("why", "c1").stdout
    board.coils[6], states, tell = True, [], wire.on_change
    wire.on_change = lambda: (states.append(list(board.coils)), tell())
    wire.silent, wire.garbled, board.stuck = False, False, set()
    if fault == "unplugged":
        wire.plug()
    lab.wait(lambda: "fault over" in daemon.log and board.coils[0] and not any(board.coils[6:]))
    assert not any(next(state for state in states if not any(state[6:])))
    assert daemon.log.count("fault: board") == 1


def test_a_missing_board_is_no_error_at_the_start_but_is_one_at_the_end(lab):
    lab.bench.wires[0].unplug()
    daemon = lab.start()
    assert "does not exist" in lab.wait_fault("board")
    assert daemon.end(signal.SIGTERM) == 1 and "MAY STILL BE ON" in daemon.log


def test_the_port_and_the_state_are_locked(lab):
    lab.charging()
    with pytest.raises(serial.SerialException):
        serial.Serial(str(lab.folder / "rack"), exclusive=True)
    for command in ("run", "selftest"):
        second = lab.ctl(command)
        assert second.returncode == 2 and "already running" in second.stderr
    assert lab.keeps_charging()


def test_no_published_period_and_nothing_learned_is_lost_to_kill_9(make_lab):
    lab = make_lab(hungry(radio={"model": "learned"}, harvester={"capacity_mj": 4}))
    record = RecordReader(lab.state)
    for _ in range(3):
        daemon = lab.start()
        lab.next_periods(4)
        lab.wait(lambda: "learned, from" in lab.ctl("plan", "--dry-run").stdout)
        daemon.end(signal.SIGKILL)
        lab.wait(lambda: lab.peer.payloads("/status")[-1] == b"offline")
    recorded = {status["period"]: status["on"] for status, _ in record.periods(0, 1e12)}
    assert list(recorded) == list(range(1, len(recorded) + 1))
    assert all(recorded[period["period"]] == period["on"] for period in lab.periods())


def test_a_corrupt_record_is_kept_aside(lab):
    lab.state.mkdir()
    (lab.state / "record.sqlite3").write_bytes(b"not a database" * 100)
    daemon = lab.charging()
    lab.next_periods(2)
    assert daemon.end(signal.SIGTERM) == 0 and lab.all_off()
    assert [path.read_bytes() for path in lab.state.glob("*.corrupt-*")] == [b"not a database" * 100]
    assert RecordReader(lab.state).period()["asking"]


def test_a_record_of_a_later_version_is_refused_and_left_alone(lab):
    lab.state.mkdir()
    sqlite3.connect(lab.state / "record.sqlite3").executescript("PRAGMA user_version = 99").connection.close()
    before = (lab.state / "record.sqlite3").read_bytes()
    result = lab.ctl("run")
    assert result.returncode == 2 and "Upgrade" in result.stderr
    assert (lab.state / "record.sqlite3").read_bytes() == before


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="this system cannot limit another process")
def test_a_full_disk_prevents_neither_charging_nor_a_stop(lab):
    daemon = lab.charging()
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
    assert "not being recorded" in lab.wait_fault("store")
    assert lab.keeps_charging()
    lab.peer.publish(f"{lab.root}/stop", "")
    lab.wait(lambda: lab.all_off() and list(lab.state.glob("stop-*")))
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    lab.wait_status(lambda status: not status["faults"])
    assert RecordReader(lab.state).period()["mode"] == "stopped"


def test_old_periods_are_dropped(make_lab):
    lab = make_lab(hungry(store={"keep_days": 1 / 86400}))
    lab.charging()
    record = RecordReader(lab.state)
    lab.wait(lambda: record.period() and record.period(1) is None)
    assert "not on the record" in lab.ctl("why", "c1", "--period", 1).stderr


def test_a_step_of_the_calendar_clock_disturbs_nothing(lab, tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(
        "import os, time\n"
        "real = time.time\n"
        "time.time = lambda: real() if os.path.exists('synchronised') else real() - 1.7e9\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    lab.charging()
    lab.ctl("hold", "c1", "off", "--for", "1h")
    (tmp_path / "synchronised").touch()
    before, *_, after = lab.periods()[:1] + lab.next_periods(4)
    assert after["time"] - before["time"] > 1e9 and after["period"] < 500
    assert lab.next_set() == ["c2", "c3"] and not lab.status()["faults"]

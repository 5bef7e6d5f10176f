"""Boards and the disk misbehave under a running daemon."""

import resource
import signal
import sqlite3

import pytest
import serial

from chargectl.controller.storage.record_reader import RecordReader
from tests.lab import hungry


def test_a_board_that_is_unplugged_and_plugged_in_again_is_used_again(lab):
    lab.charging()
    lab.bench.wires[0].unplug()
    assert 'board "rack" is degraded' in lab.wait_fault("board")
    assert "degraded" in lab.ctl("why", "c1").stdout
    lab.bench.boards["rack"].switch_mask(0x80)
    lab.bench.wires[0].plug()
    lab.wait(lambda: lab.bench.boards["rack"].mask == 0b111)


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


def test_the_record_and_what_was_learned_go_on_after_kill_9(make_lab):
    lab = make_lab(hungry(radio={"model": "learned"}, harvester={"capacity_mj": 4}))
    record = RecordReader(lab.state)
    for _ in range(2):
        daemon, before = lab.start(), record.count(0, 1e12)
        lab.wait(lambda before=before: record.count(0, 1e12) > before + 2 and record.live("learned"))
        lab.wait(lambda: "learned, from" in lab.ctl("plan", "--dry-run").stdout)
        daemon.end(signal.SIGKILL)
    numbers = [status["period"] for status, _ in record.periods(0, 1e12)]
    assert numbers == list(range(1, len(numbers) + 1))


def test_a_corrupt_record_is_kept_aside(lab):
    lab.state.mkdir()
    (lab.state / "record.sqlite3").write_bytes(b"not a database" * 100)
    daemon = lab.charging()
    lab.next_periods(2)
    assert daemon.end(signal.SIGTERM) == 0 and lab.all_off()
    assert [path.read_bytes() for path in lab.state.glob("*.corrupt-*")] == [b"not a database" * 100]
    assert RecordReader(lab.state).period()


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
    resource.prlimit(daemon.pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
    assert "not being recorded" in lab.wait_fault("store")
    assert lab.keeps_charging()
    lab.peer.publish(f"{lab.root}/stop", "")
    lab.wait(lambda: lab.all_off() and lab.stops())
    resource.prlimit(daemon.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    lab.wait_status(lambda status: "store" not in {fault["kind"] for fault in status["faults"]})
    lab.wait(lambda: RecordReader(lab.state).period()["mode"] == "stopped")

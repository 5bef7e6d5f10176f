"""What must be there after a restart, a crash, a full disk or a wrong clock."""

import json
import resource
import signal
import sqlite3
from contextlib import closing

from chargectl.controller.storage.blobs import unpack_arrays
from chargectl.controller.storage.record import RecordReader
from tests.lab import hungry


def observations(lab):
    blob = RecordReader(lab.state).live("learned")
    return int((unpack_arrays(blob)["memory.stamp"] > 0).sum()) if blob else 0


def recorded_numbers(lab):
    return [status["period"] for status, _ in RecordReader(lab.state).periods(0, 1e12)]


def learning_lab(make_lab):
    """It has run once and learned something, and its sensors have gone quiet."""
    lab = make_lab(hungry(radio={"model": "learned"}, harvester={"capacity_mj": 4}))
    daemon = lab.charging()
    lab.wait(lambda: observations(lab))
    lab.muted.update(range(4))
    assert daemon.end(signal.SIGTERM) == 0
    return lab


def test_a_hold_off_and_the_pause_after_a_blind_burst_outlive_kill_9(make_lab):
    lab = make_lab(hungry(control={"wake_periods": 1, "period_s": 600}), world=None)
    daemon = lab.start()
    assert lab.next_periods(1)[0]["mode"] == "waking"
    lab.ctl("hold", "c2", "off", "--for", "1h")
    daemon.end(signal.SIGKILL)
    lab.start()
    assert lab.next_periods(1)[0]["mode"] == "idle" and lab.all_off()
    assert "an operator holds it off" in lab.status()["chargers"][1]["reason"]


def test_a_start_on_a_full_disk_loses_neither_the_model_nor_the_numbers(make_lab):
    lab = learning_lab(make_lab)
    learned, last, no_limit = observations(lab), recorded_numbers(lab)[-1], resource.RLIM_INFINITY
    for leftover in lab.state.glob("record.sqlite3-*"):
        leftover.unlink()
    daemon = lab.start(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (0, no_limit)))
    lab.wait_fault("store")
    assert lab.next_periods(1)[0]["period"] > last
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (no_limit, no_limit))
    lab.wait(lambda: recorded_numbers(lab)[-1] > last)
    assert daemon.end(signal.SIGTERM) == 0
    assert observations(lab) >= learned and recorded_numbers(lab) == sorted(set(recorded_numbers(lab)))


def test_a_state_that_cannot_be_read_is_not_overwritten_and_is_taken_up_once_it_can(make_lab):
    lab = learning_lab(make_lab)
    learned, last = observations(lab), recorded_numbers(lab)[-1]
    with closing(sqlite3.connect(lab.state / "record.sqlite3")) as other:
        other.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE")
        daemon = lab.start()
        assert "cannot be read" in lab.wait_fault("store")
        lab.next_periods(1)
    lab.wait(lambda: recorded_numbers(lab)[-1] > last)
    assert daemon.end(signal.SIGTERM) == 0
    assert observations(lab) >= learned and recorded_numbers(lab) == sorted(set(recorded_numbers(lab)))


def test_a_clock_that_is_a_year_ahead_for_a_moment_prunes_nothing(lab, tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(
        "import os, time\nreal = time.time\ntime.time = lambda: real() + 3.2e7 * os.path.exists('ahead')\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    daemon = lab.charging()
    (tmp_path / "ahead").touch()
    lab.next_periods(3)
    (tmp_path / "ahead").unlink()
    daemon.end(signal.SIGTERM)
    assert recorded_numbers(lab)[0] == 1 and next(RecordReader(lab.state).switches(0, 1e12))["period"] == 0


def test_a_clean_exit_keeps_the_readings_of_the_last_period(make_lab):
    lab = make_lab(hungry(control={"period_s": 600}), world=None)
    daemon = lab.start()
    lab.next_periods(1)
    lab.peer.publish(f"{lab.root}/sensors/s2/energy", '{"energy_mj": 7}')
    lab.wait_status(lambda status: status["messages"]["fresh"])
    assert daemon.end(signal.SIGTERM) == 0
    rows = json.loads(lab.ctl("export", "--table", "readings", "--json").stdout)["rows"]
    assert [(row["id"], row["energy_mj"]) for row in rows] == [("s2", 7)]
    assert json.loads(lab.ctl("replay", "--json").stdout)["identical"]

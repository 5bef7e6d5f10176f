"""What must be there after a start on a full disk, or on a record that another program has locked."""

import resource
import signal
import sqlite3
from contextlib import closing

from chargectl.controller.storage.arrays import unpack_arrays
from chargectl.controller.storage.record_reader import RecordReader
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


def test_a_start_on_a_full_disk_loses_neither_the_model_nor_the_numbers(make_lab):
    lab = learning_lab(make_lab)
    learned, last, no_limit = observations(lab), recorded_numbers(lab)[-1], resource.RLIM_INFINITY
    for leftover in lab.state.glob("record.sqlite3-*"):
        leftover.unlink()
    daemon = lab.start(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (0, no_limit)))
    lab.wait_fault("store")
    assert lab.next_periods(1)[0]["period"] > last
    resource.prlimit(daemon.pid, resource.RLIMIT_FSIZE, (no_limit, no_limit))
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

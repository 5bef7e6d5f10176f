"""A state folder on a disk that is read-only or full. These need the right to mount a small tmpfs."""

import json
import os
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest

from chargectl.controller.storage.record_reader import STORAGE_ERRORS, RecordReader
from chargectl.controller.storage.record_writer import RecordWriter
from tests.lab import RACK, hungry
from tests.testbeds import write


class Disk:
    def __init__(self, folder):
        self.folder = folder

    def remount(self, mode):
        subprocess.run(["mount", "-o", f"remount,{mode}", self.folder], check=True)

    def fill(self):
        with suppress(OSError), (self.folder / "filler").open("ab", buffering=0) as filler:
            while filler.write(bytes(4096)):
                pass


@pytest.fixture
def disk(stack, tmp_path, monkeypatch):
    """It has the safety folder and its spare copies too."""
    (folder := tmp_path / "state").mkdir()
    if subprocess.run(
        ["mount", "-t", "tmpfs", "-o", "size=1m", "none", folder], capture_output=True
    ).returncode:
        pytest.skip("this user may not mount a tmpfs")
    stack.callback(subprocess.run, ["umount", "--lazy", folder], check=True)
    monkeypatch.setenv("XDG_STATE_HOME", str(folder / "home"))
    (folder / "safety").mkdir()
    (tmp_path / ".chargectl").symlink_to(folder / "safety")
    return Disk(folder)


def test_a_daemon_that_no_stop_could_reach_switches_nothing_on(disk, lab):
    disk.remount("ro")
    daemon = lab.start()
    lab.wait(lambda: "could take no stop" in daemon.log)
    assert [period["mode"] for period in lab.next_periods(3)] == ["stopped"] * 3
    assert lab.all_off()
    disk.remount("rw")
    lab.wait(lab.any_on)


@pytest.mark.parametrize("command", ["selftest", "calibrate", "plan"])
def test_no_command_transmits_where_a_stop_could_not_be_stored(disk, lab, command):
    disk.remount("ro")
    result = lab.ctl(command, "--yes", *["rack"] * (command == "selftest"))
    assert result.returncode == 1
    assert "ctl stop could not end this" in result.stdout + result.stderr
    assert lab.bench.levels().max() == 0


def test_a_hold_off_that_a_full_disk_did_not_take_says_so(disk, lab):
    disk.fill()
    lab.charging()
    result = lab.ctl("hold", "c1", "off", "--for", "1h")
    assert result.returncode == 1
    assert "could not be stored" in result.stderr
    lab.wait(lambda: not lab.bench.powered()[0])


def test_a_board_that_a_reload_left_on_is_remembered_on_a_full_disk(disk, make_lab):
    disk.fill()
    shelf = RACK | {"id": "shelf", "port": "shelf", "read_lag_s": 0}
    lab = make_lab(hungry(RACK, shelf, control={"planner": "all-on"}))
    daemon = lab.start()
    lab.wait(lambda: all(lab.bench.powered()))
    lab.bench.boards["shelf"].stuck = {0}
    write(lab.config, lab.data | {key: hungry(RACK)[key] for key in ("boards", "chargers")})
    assert list(json.loads(lab.ctl("reload", "--json").stdout)["not_off"]) == ["shelf"]
    lab.bench.boards["shelf"].stuck = set()
    lab.wait(lambda: not lab.bench.boards["shelf"].mask)
    assert daemon.end(signal.SIGTERM) == 0


@pytest.mark.parametrize("others_fill_the_rest", [False, True])
def test_a_record_that_has_filled_its_disk_is_pruned_and_goes_on(disk, stack, others_fill_the_rest):
    record, refused = RecordWriter(disk.folder), []
    stack.callback(record.close)
    for number in range(1000):
        status = {"period": number, "time": float(number), "period_s": 1.0, "padding": os.urandom(3000).hex()}
        try:
            record.add_period(0, status, [], {"restraints": b"%d" % number})
        except STORAGE_ERRORS:
            refused.append(number)
        if others_fill_the_rest and refused:
            disk.fill()
        record.prune(status, keep_s=400)
    kept = [status["period"] for status, _ in RecordReader(Path(disk.folder)).periods(0, 1e9)]
    assert 100 < refused[0] < 400
    assert min(kept) >= 599
    assert len(kept) > 100
    assert record.live() == {"restraints": b"999"}

"""Stop, resume, off and hold, with and without a daemon to help."""

import fcntl
import json
import os
import shutil
import signal
from pathlib import Path

import pytest

from chargectl.controller.shutoff.emergency_stop import EmergencyStop
from tests.lab import RACK, ctl, environment, hungry
from tests.servers import Ser2net
from tests.testbeds import write


def test_a_stop_lasts_through_restarts_with_the_broker_down(lab):
    daemon = lab.charging()
    lab.broker.kill()
    result = lab.ctl("stop")
    assert result.returncode == 0 and 'board "rack": off' in result.stdout and lab.all_off()
    daemon.end(signal.SIGKILL)
    lab.broker.start()
    lab.start()
    lab.wait_status(lambda status: status["asking"] and status["stops"])
    assert [(period["mode"], period["on"]) for period in lab.next_periods(3)] == [("stopped", [])] * 3
    assert "yields" in lab.ctl("hold", "c1", "on").stderr
    assert lab.ctl("resume").returncode == 0
    lab.wait(lab.any_on)


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP])
def test_a_stop_works_with_the_daemon_dead_or_frozen(lab, number):
    daemon = lab.left_on(number)
    assert lab.ctl("stop").returncode == 0
    assert lab.all_off()
    daemon.send_signal(signal.SIGCONT) if number == signal.SIGSTOP else lab.start()
    lab.wait_status(lambda status: status["mode"] == "stopped")
    lab.wait(lambda: lab.next_periods(1)[0]["mode"] == "stopped" and lab.all_off())


def test_off_beside_a_daemon_is_a_stop_and_says_so(lab):
    lab.charging()
    result = lab.ctl("off")
    assert result.returncode == 0 and "until: ctl resume" in result.stdout
    assert lab.status()["mode"] == "stopped"
    assert lab.all_off()


@pytest.mark.parametrize("damage", ["[[[ not toml", "", None, '[[boards]]\nid = "rack"\ndriver = 7'])
def test_off_works_after_a_crash_whatever_has_become_of_the_file(lab, damage):
    lab.left_on(signal.SIGKILL)
    lab.config.unlink() if damage is None else lab.config.write_text(damage)
    assert lab.ctl("off").returncode == 0
    assert lab.all_off()


def test_off_reaches_every_board_that_it_can_and_fails_for_the_rest(make_lab):
    lab = make_lab(hungry(RACK | {"id": "gone", "port": "gone"}, RACK), world=None)
    write(lab.config, lab.data | {"control": {"period_s": -1}})
    lab.bench.wires[0].unplug()
    lab.bench.boards["rack"].switch_mask(0xFF)
    result = lab.ctl("off")
    assert result.returncode == 1 and 'board "gone" MAY STILL BE ON' in result.stderr
    assert not any(lab.bench.boards["rack"].coils)


def test_ctl_hold_reaches_the_daemon_and_tells_what_it_answers(make_lab):
    lab = make_lab(world=None)
    assert lab.ctl("hold", "c1", "on").returncode == 1
    lab.start()
    lab.next_periods(1)
    assert "Holding c1 on" in lab.ctl("hold", "c1", "on", "--for", "10min").stdout
    lab.wait(lambda: lab.bench.powered() == [True, False, False])
    for arguments, told in ((["c9", "on"], "no charger"), (["c1", "on", "--for", "9h"], "max_hold_s")):
        result = lab.ctl("hold", *arguments)
        assert result.returncode == 2
        assert told in result.stderr
    for arguments in (["hold", "c2", "off"], ["stop"]):
        assert lab.ctl(*arguments).returncode == 0
    assert "A hold still keeps c2 off" in lab.ctl("resume").stdout


def test_a_lease_switches_off_while_the_host_is_frozen(make_lab):
    lab = make_lab(hungry(RACK | {"driver": "waveshare", "lease_s": 1}))
    daemon = lab.charging()
    lab.freeze(daemon)
    lab.wait(lab.all_off)
    daemon.send_signal(signal.SIGCONT)
    lab.wait(lab.any_on)


def test_a_stop_that_a_board_has_not_confirmed_is_not_called_done(make_lab):
    lab = make_lab(hungry(RACK | {"timeout_s": 0.1}))
    lab.charging()
    lab.bench.wires[0].silent = True
    result = lab.ctl("stop")
    assert result.returncode == 1 and "MAY STILL BE ON" in result.stderr


@pytest.mark.parametrize("command", ["stop", "off"])
def test_a_copy_of_the_file_elsewhere_is_the_same_bench(lab, command):
    lab.charging()
    Path("elsewhere").mkdir()
    other = write(Path("elsewhere/other.toml"), lab.data | hungry(RACK | {"port": "../rack"}, name="other"))
    assert ctl(command, "-c", other).returncode == 0 and lab.all_off()
    assert lab.status()["mode"] == "stopped" and "already running" in ctl("run", "-c", other).stderr
    assert ctl("resume", "-c", other).returncode == 0 and lab.keeps_charging()


@pytest.mark.parametrize("command", ["stop", "off"])
def test_a_daemon_that_lets_go_of_its_port_during_our_off_is_not_overlooked(lab, run, monkeypatch, command):
    port, everything = os.open("rack", os.O_RDWR | os.O_NOCTTY), EmergencyStop._direct_off
    fcntl.flock(port, fcntl.LOCK_EX)
    monkeypatch.setattr(EmergencyStop, "_direct_off", lambda *given: os.close(port) or everything(*given))
    monkeypatch.setattr("chargectl.controller.shutoff.emergency_stop._LOOK_AT_LOCKS_S", 60)
    assert "MAY SWITCH CHARGERS ON AGAIN" in run(command).err


def test_the_off_after_a_service_ends_makes_no_stop(lab):
    lab.charging()
    assert lab.ctl("off", env=environment(SERVICE_RESULT="signal")).returncode == 0
    assert lab.keeps_charging()


def test_a_stop_outlives_its_state_folder_and_the_daemon_can_still_be_reached(lab):
    daemon = lab.charging()
    lab.ctl("stop")
    Path(".chargectl").rename("moved")
    lab.wait(lambda: list(Path().glob(".chargectl/inhibits/[0-9]*")), "the daemon to store it again")
    assert lab.status()["mode"] == "stopped" and lab.all_off()
    daemon.end(signal.SIGKILL)
    for folder in (".chargectl", lab.state):
        shutil.rmtree(folder)
    write(lab.config, lab.data | {"store": {"dir": "deeper/still"}})
    lab.start()
    assert lab.wait_status(lambda status: status["asking"])["mode"] == "stopped" and lab.all_off()
    lab.ctl("resume")
    lab.wait(lab.any_on)


def test_a_board_that_gave_its_state_and_hangs_is_never_called_off(make_lab):
    board = {"id": "a", "driver": "lcus", "port": "a", "channels": 3, "gap_s": 0.0, "timeout_s": 0.05}
    lab = make_lab(hungry(board))
    daemon = lab.start()
    lab.wait(
        lambda: '"read_back":true' in "".join(map(Path.read_text, Path().glob(".chargectl/*.wiring.json")))
    )
    daemon.end(signal.SIGKILL)
    lab.bench.wires[0].silent = True
    for command in ("off", "stop"):
        result = lab.ctl(command, "--json")
        assert result.returncode == 1 and list(json.loads(result.stdout)["not_off"]) == ["a"]
    daemon = lab.start()
    lab.wait_fault("board")
    assert daemon.end(signal.SIGTERM) == 1


def test_a_board_that_has_left_the_file_is_a_fault_until_it_is_off_or_forgotten(make_lab):
    old, lost = (RACK | {"id": name, "port": name, "timeout_s": 0.05} for name in ("old", "lost"))
    lab = make_lab(hungry(RACK, old, lost))
    daemon = lab.start()
    lab.wait(lambda: all(lab.bench.powered()))
    daemon.end(signal.SIGKILL)
    lab.bench.boards["old"].switch_mask(0xFF)
    for wire in lab.bench.wires[1:]:
        wire.silent = True
    write(lab.config, lab.data | hungry(RACK))
    for _ in range(2):  # the second knows of them only if the first has kept them in the note
        daemon.kill()
        daemon = lab.start()
        lab.wait_status(lambda status: {fault["id"] for fault in status["faults"]} >= {"old", "lost"})
    lab.bench.wires[1].silent = False
    lab.wait_status(lambda status: "old" not in {fault["id"] for fault in status["faults"]})
    assert not any(lab.bench.boards["old"].coils)
    assert list(json.loads(lab.ctl("stop", "--json").stdout)["not_off"]) == ["lost"]
    assert lab.ctl("forget", "lost").returncode == 0
    assert daemon.end(signal.SIGTERM) == 0


def test_a_frozen_daemon_behind_ser2net_is_named_with_the_cure(lab, need, stack):
    need("ser2net")
    server = stack.enter_context(Ser2net(lab.folder, "tcp", (lab.folder / "rack").resolve(), kicks=False))
    write(
        lab.config,
        lab.data | {"boards": [RACK | {"port": f"socket://127.0.0.1:{server.port}", "read_lag_s": 0}]},
    )
    daemon = lab.left_on(signal.SIGSTOP)
    result = lab.ctl("stop")
    assert result.returncode == 1 and "kill -9" in result.stderr and "kickolduser" in result.stderr
    daemon.end(signal.SIGKILL)
    assert lab.ctl("stop").returncode == 0 and lab.all_off()

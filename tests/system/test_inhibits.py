"""Stops and hold-offs belong to the boards, add up, and get through. They come by `ctl` and MQTT."""

import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from tests.lab import RACK, Lab, ctl, environment, hungry
from tests.testbeds import write


def status_of(config):
    return json.loads(ctl("status", "--json", "-c", config).stdout)


def held(lab):
    return [charger["held"] for charger in lab.status()["chargers"]]


def send(lab, name, payload="x"):
    """Returns once the daemon has dealt with it, which it shows by refusing a hold that is sent after it."""
    refusals = lab.daemons[-1].log.count("no charger")
    lab.peer.publish(f"{lab.root}/{name}", payload if isinstance(payload, str) else json.dumps(payload))
    lab.peer.publish(f"{lab.root}/hold", json.dumps({"id": "none", "on": True, "for_s": 1}))
    lab.wait(lambda: lab.daemons[-1].log.count("no charger") > refusals)
    lab.next_periods(2)


def test_a_stop_from_another_home_folder_reaches_the_daemon_and_lasts(make_lab):
    lab = make_lab()
    write(lab.config, lab.data | {"store": {}})
    daemon = lab.charging()
    assert lab.ctl("stop", env=environment(XDG_STATE_HOME=str(lab.folder / "colleague"))).returncode == 0
    assert status_of(lab.config)["mode"] == "stopped" and lab.all_off()
    daemon.end(signal.SIGKILL)
    assert status_of(lab.config)["mode"] == "stopped"


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as another user")
def test_any_user_may_stop_and_is_told_if_that_cannot_be_stored(need, stack):
    need("mosquitto")
    (folder := Path(stack.enter_context(tempfile.TemporaryDirectory()))).chmod(0o755)
    lab = stack.enter_context(Lab(folder, hungry()))
    # The imports come first, since this user may not be able to read the source.
    code = """
import os, pkgutil, importlib, chargectl, encodings.idna, getpass, pwd, concurrent.futures.thread
for module in pkgutil.walk_packages(chargectl.__path__, "chargectl."):
    if {"config", "drivers", "shutoff", "cli"} & set(module.name.split(".")):
        importlib.import_module(module.name)
import tests.warm_up, chardet
chardet.detect(b'version = 1')
os.setgroups([]), os.setgid(65534), os.setuid(65534)
chargectl.controller.cli.main.main()
"""

    def as_nobody(*arguments):
        command, root = [sys.executable, "-c", code, *arguments, "-c", lab.config], Path(__file__).parents[2]
        return subprocess.run(command, capture_output=True, text=True, cwd=root)

    daemon = lab.charging()
    assert as_nobody("stop").returncode == 0 and lab.all_off()
    assert "Use sudo" in as_nobody("resume").stderr and lab.status()["mode"] == "stopped"
    daemon.end(signal.SIGTERM)
    refused = as_nobody("stop")
    assert refused.returncode == 1 and "could not be stored" in refused.stderr


def test_two_benches_of_one_name_share_nothing(make_lab, stack):
    first = make_lab()
    (folder := first.folder / "second").mkdir()
    second = stack.enter_context(Lab(folder, hungry()))
    for lab in (first, second):
        write(lab.config, lab.data | {"store": {}})
        lab.charging()
    assert second.ctl("stop").returncode == 0 and second.all_off() and first.keeps_charging()
    scratch = write(folder / "scratch.toml", hungry({"id": "a", "driver": "sim"}))
    assert "no stop" in ctl("resume", "-c", scratch).stdout
    assert status_of(second.config)["mode"] == "stopped"
    assert status_of(scratch)["last"] is None


def test_after_a_kill_the_corrected_file_decides_which_way_is_off(make_lab):
    plain, inverted = (
        RACK | {"id": "plain", "port": "a"},
        RACK | {"id": "inverted", "port": "b", "inverted": True},
    )
    lab = make_lab(hungry(plain, inverted, RACK), world=None)
    write(lab.config, lab.data | hungry(plain | {"port": "b"}, inverted | {"port": "a"}))
    daemon = lab.start()
    lab.next_periods(2)
    daemon.end(signal.SIGKILL)
    lab.bench.boards["rack"].switch(0, True)
    write(lab.config, lab.data)
    result = lab.ctl("off")
    assert lab.all_off() and result.returncode == 1 and "disagree on which way is off" in result.stderr
    assert lab.ctl("off").returncode == 0


def test_holds_and_stops_from_several_sources_add_up(make_lab):
    lab = make_lab(hungry(mqtt={"allow_commands": True}))
    lab.charging()
    assert lab.ctl("hold", "c1", "off", "--for", "50min").returncode == 0
    assert lab.ctl("hold", "all", "on", "--for", "10min").returncode == 0
    assert held(lab) == ["off", "on", "on"]
    send(lab, "hold", {"id": "all", "on": True, "for_s": 0})
    assert held(lab) == ["off", "on", "on"]
    lab.ctl("hold", "all", "on", "--for", "0")
    send(lab, "hold", {"id": "c1", "on": False, "for_s": 0.01})
    send(lab, "hold", {"id": "c2", "on": False, "for_s": 600})
    assert held(lab) == ["off", "off", None]
    send(lab, "hold", {"id": "all", "on": False, "for_s": 0})
    assert held(lab) == ["off", None, None]


def test_mqtt_ends_only_its_own_stop_and_a_person_any(make_lab):
    lab = make_lab(hungry(mqtt={"allow_commands": True}))
    lab.charging()
    lab.ctl("stop")
    for name in ("stop", "resume"):
        send(lab, name)
    assert [stop[:8] for stop in lab.status()["stops"]] == ["ctl stop"] and lab.all_off()
    send(lab, "stop")
    assert len(json.loads(lab.ctl("resume", "--json").stdout)["released"]) == 2 and lab.keeps_charging()


def test_a_hold_off_may_be_longer_than_max_hold_s(lab):
    lab.charging()
    assert lab.ctl("hold", "all", "off", "--for", "3d").returncode == 0
    lab.wait(lab.all_off)


def test_every_stop_counts_by_itself(lab):
    lab.charging()
    for count in (1, 2):
        lab.peer.publish(f"{lab.root}/stop", "")
        lab.wait_status(lambda status, count=count: len(status["stops"]) == count)


@pytest.mark.parametrize("damage", ["corrupt record", "deleted state folder", "deleted safety folder"])
def test_a_hold_off_outlasts(lab, damage):
    daemon = lab.charging()
    lab.ctl("hold", "c1", "off", "--for", "50min")
    daemon.end(signal.SIGKILL)
    shutil.rmtree(lab.state, ignore_errors=True)
    if damage == "corrupt record":
        lab.state.mkdir()
        (lab.state / "record.sqlite3").write_bytes(b"not a database" * 100)
    shutil.rmtree(".chargectl" if "safety" in damage else "nothing", ignore_errors=True)
    lab.start()
    assert lab.wait_status(lambda status: status["on"])["chargers"][0]["held"] == "off"


def test_a_stop_is_not_queued_behind_readings(lab):
    daemon = lab.charging()
    lab.freeze(daemon)
    topic, padding = f"{lab.root}/sensors/s1/energy", " " * 2000
    for _ in range(15_000):  # more than the sockets and the broker's queue hold, so that it drops the rest
        lab.peer.client.publish(topic, '{"energy_mj": 1}' + padding)
    lab.peer.publish(f"{lab.root}/stop", "")
    daemon.send_signal(signal.SIGCONT)
    lab.wait_status(lambda status: status["mode"] == "stopped")
    assert "Traceback" not in daemon.log

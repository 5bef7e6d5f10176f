"""Two daemons on one testbed, with a real redis-server between them."""

import json
import signal
from pathlib import Path

import pytest
import redis

from chargectl.controller.storage.arrays import unpack_arrays
from chargectl.controller.storage.record_reader import RecordReader
from chargectl.controller.storage.redis_state import RedisState
from chargectl.drivers.control import file_keys, find
from tests.lab import ctl, environment, hungry
from tests.servers import Cable
from tests.testbeds import merged, small, write


@pytest.fixture
def lab(make_lab, redis_server):
    store = {"redis_url": redis_server.url, "lease_s": 3}
    return make_lab(
        hungry(
            store=store,
            control={"stale_after_s": 2},
            radio={"model": "learned"},
            harvester={"capacity_mj": 4},
        )
    )


def on_the_second_host():
    return environment(XDG_STATE_HOME=str(Path("host2/home").absolute()))


def start_standby(lab, *, port="../rack", **store):
    """As on another host: with folders of its own."""
    (folder := lab.folder / "host2").mkdir()
    (folder / "rack").symlink_to(port)
    store = lab.data["store"] | {"dir": "../second"} | store
    config = write(folder / "testbed.toml", lab.data | {"store": store})
    daemon = lab.start(config=config, env=on_the_second_host())
    lab.wait(lambda: [each for each in find(file_keys(config)) if each.ask({"command": "ping"})["standby"]])
    return daemon, config


def observations(blob):
    return (unpack_arrays(blob)["memory.stamp"] > 0).sum() if blob else 0


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_a_standby_takes_over_with_the_learned_model(lab, redis_server, number):
    leader = lab.charging()
    start_standby(lab)
    lab.wait(lambda: observations(RedisState.at(redis_server.url, "lab").live("learned")))
    lab.muted.update(range(4))  # so that the standby can learn nothing by itself
    lab.wait(lab.all_off)
    leader.end(number)
    lab.wait(lambda: observations(RecordReader(lab.folder / "second").live("learned")))
    lab.muted.clear()
    lab.wait(lambda: lab.any_on() and lab.peer.payloads("/status")[-1] == b"online")
    numbers = [period["period"] for period in lab.periods()]
    assert numbers == sorted(numbers)


def test_a_standby_switches_off_what_a_frozen_leader_left_on(lab):
    leader = lab.charging()
    standby, _ = start_standby(lab)
    lab.freeze(leader)
    lab.bench.boards["rack"].coils[7] = True  # in case it was frozen between two sets
    lab.wait(lambda: not any(lab.bench.boards["rack"].coils))
    leader.send_signal(signal.SIGCONT)
    lab.wait_status(lambda status: status["standby"])
    lab.wait(lambda: lab.any_on() and "charging" in standby.log)


@pytest.mark.parametrize("lose, regain", [("freeze", "thaw"), ("kill", "start")])
def test_without_redis_it_goes_off_and_a_stop_still_works(lab, redis_server, lose, regain):
    lab.charging()
    getattr(redis_server, lose)()
    lab.wait(lab.all_off)
    assert "Without the lock" in lab.wait_fault("redis")
    result = lab.ctl("stop", "--json")
    assert "Redis was not told" in result.stderr
    if json.loads(result.stdout)["daemon"] == "running":  # one that is slow to answer leaves room for doubt
        assert result.returncode == 0, result.stderr
    getattr(redis_server, regain)()
    assert lab.wait_status(lambda status: status["boards"][0]["state"] == "ok")["mode"] == "stopped"
    lab.ctl("resume")
    lab.wait(lab.any_on)


def test_a_stop_given_at_the_standby_reaches_the_leader(lab):
    lab.charging()
    _, config = start_standby(lab)
    assert json.loads(ctl("stop", "--json", "-c", config).stdout)["stopped"]
    lab.wait_status(lambda status: status["mode"] == "stopped")
    lab.wait(lab.all_off)
    ctl("resume", "-c", config)
    lab.wait(lab.any_on)


def test_a_stop_at_a_standby_that_is_cut_off_from_redis_is_not_called_done(lab, redis_server, stack):
    lab.charging()
    cable = stack.enter_context(Cable(redis_server))
    _, config = start_standby(lab, port="out of reach", redis_url=cable.url)
    cable.cut()
    result = ctl("stop", "--json", "-c", config)
    assert result.returncode == 1 and not json.loads(result.stdout)["stopped"]
    assert "another daemon may lead" in result.stderr
    cable.mend()
    lab.wait_status(lambda status: status["mode"] == "stopped")


def test_the_password_comes_from_a_file_or_a_variable(run, redis_server, tmp_path, monkeypatch):
    client = redis.Redis.from_url(redis_server.url)
    client.config_set("requirepass", "s3cret")
    (tmp_path / "password").write_text("s3cret\n")
    monkeypatch.setenv("WORD", "s3cret")
    for secret in ({}, {"password_file": "password"}, {"password_env": "WORD"}):
        write(tmp_path / "testbed.toml", small(store={"redis_url": redis_server.url, **secret}))
        assert run("check").code == 0
        assert ("Redis was not told" in run("stop").err) == (not secret)
    assert client.hlen("chargectl:lab:inhibits") == 3


def test_the_broker_keeps_a_stop_for_whichever_daemon_leads_next(lab):
    assert lab.charging().end(signal.SIGTERM) == 0
    lab.peer.publish(f"{lab.root}/stop", "")
    store = lab.data["store"] | {"dir": "second"}
    lab.config = write(lab.folder / "second.toml", lab.data | {"store": store})
    lab.start()
    lab.wait_status(lambda status: status["mode"] == "stopped")


@pytest.mark.parametrize(
    "command", [["calibrate", "--yes"], ["plan", "--yes"], ["selftest", "--yes"]], ids=str
)
def test_a_command_beside_the_lease_holder_is_refused_and_does_not_wait(make_lab, redis_server, command):
    lab = make_lab(hungry(store={"redis_url": redis_server.url, "lease_s": 60}))
    lab.charging()
    elsewhere = write(lab.folder / "other.toml", merged(lab.data, {"store": {"dir": "other"}}))
    result = ctl(*command, "-c", elsewhere)
    assert result.returncode and "Another" in result.stderr and "End it" in result.stderr
    assert lab.keeps_charging()

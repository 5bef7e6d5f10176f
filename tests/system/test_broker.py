"""The daemon and a real mosquitto that comes, goes, freezes and asks for credentials."""

import json
import signal
import subprocess

import pytest
import trustme

from tests.lab import hungry
from tests.servers import Mosquitto, Peer
from tests.testbeds import write


def test_it_starts_without_the_broker_and_comes_back_after_every_loss(lab):
    lab.broker.kill()
    daemon = lab.start()
    assert "cannot connect" in lab.wait_fault("broker")
    lab.broker.start()
    lab.wait(lab.any_on)
    for lose, regain in ((lab.broker.kill, lab.broker.start), (lab.broker.freeze, lab.broker.thaw)):
        lose()
        lab.wait(lab.all_off)
        lab.wait_fault("broker")
        regain()
        lab.wait(lab.any_on)
        lab.next_periods(2)
        lab.wait(lambda: lab.peer.payloads("/status")[-1:] == [b"online"])
    daemon.end(signal.SIGKILL)
    lab.wait(lambda: lab.peer.payloads("/status")[-1] == b"offline")


def test_silent_sensors_are_woken_only_while_the_broker_is_connected(make_lab):
    data = hungry(control={"wake_periods": 6}, harvester={"capacity_mj": 0.2})
    lab = make_lab(data, settings=["silent_below=0.1"])
    lab.broker.kill()
    daemon = lab.start("run", "--until-full")
    assert lab.wait_status(lambda status: status["period"] > 3)["mode"] == "idle"
    assert lab.bench.levels().max() == 0
    lab.broker.start()
    assert daemon.end() == 0 and "waking" in daemon.log


def test_tls_with_a_client_certificate_and_a_password_that_is_never_printed(
    make_lab, stack, tmp_path, monkeypatch, need
):
    authority = trustme.CA()
    authority.cert_pem.write_to_path("ca.pem")
    trustme.CA().cert_pem.write_to_path("other.pem")
    for name in ("127.0.0.1", "client"):
        authority.issue_cert(name).private_key_and_cert_chain_pem.write_to_path(f"{name}.pem")
    subprocess.run([need("mosquitto_passwd"), "-b", "-c", "passwords", "lab", "s3cret-word"], check=True)
    secure = Mosquitto(tmp_path)
    secure.settings = (
        "password_file passwords\ncafile ca.pem\ncertfile 127.0.0.1.pem\nkeyfile "
        "127.0.0.1.pem\nrequire_certificate true"
    )
    stack.enter_context(secure)
    (tmp_path / "password").write_text("s3cret-word\n")
    monkeypatch.setenv("WRONG", "s3cret-typo")
    lab = make_lab(world=None)
    good = {
        "url": f"mqtts://127.0.0.1:{secure.port}",
        "username": "lab",
        "ca_file": "ca.pem",
        "cert_file": "client.pem",
    }
    for settings, fault in (
        ({"password_env": "WRONG"}, "refused us"),
        ({"password_file": "password", "ca_file": "other.pem"}, "TLS failed"),
        ({"password_file": "password"}, None),
    ):
        write(lab.config, lab.data | {"mqtt": good | settings})
        daemon = lab.start()
        if fault:
            assert fault in lab.wait_fault("broker")
        status = lab.wait_status(lambda status, fault=fault: status["broker"]["connected"] == (not fault))
        daemon.end(signal.SIGTERM)
        assert "s3cret" not in daemon.log + json.dumps(status)


@pytest.mark.parametrize("allowed", [False, True])
def test_commands_over_mqtt(make_lab, allowed):
    lab = make_lab(hungry(mqtt={"allow_commands": allowed}))
    hold = json.dumps({"id": "c1", "on": False, "for_s": 60})
    lab.peer.publish(f"{lab.root}/hold", hold, retain=True)
    daemon = lab.charging()
    assert lab.keeps_charging() and "c1" in lab.next_set() and "retained message" in daemon.log
    lab.peer.publish(f"{lab.root}/stop", "PRESS")
    lab.wait(lab.all_off)
    lab.peer.publish(f"{lab.root}/resume", "", retain=True)  # as when it is cleared
    lab.peer.publish(f"{lab.root}/resume", "retained", retain=True)
    assert lab.next_periods(3)[2]["mode"] == "stopped"
    lab.peer.publish(f"{lab.root}/resume", "PRESS")
    if not allowed:
        assert lab.next_periods(3)[2]["mode"] == "stopped" and "allow_commands" in daemon.log
        return
    lab.wait(lab.any_on)
    lab.peer.publish(f"{lab.root}/hold", hold.replace("60", "50"))
    lab.wait(lambda: not lab.bench.powered()[0])


def test_home_assistant_discovery_is_off_by_default_and_repeats_on_its_birth(make_lab, stack):
    data = hungry()
    data["sensors"][0]["id"] = "a/b+#"
    lab = make_lab(data)
    spy = stack.enter_context(Peer(lab.broker, "homeassistant/#", f"{lab.root}/ha/#"))
    assert lab.charging().end(signal.SIGTERM) == 0 and not spy.heard
    write(lab.config, lab.data | {"mqtt": lab.data["mqtt"] | {"home_assistant": True}})
    lab.charging()
    lab.wait(lambda: len(spy.payloads("/config")) == 5)
    spy.publish("homeassistant/status", "online")
    lab.wait(lambda: len(spy.payloads("/config")) == 10)
    devices = [json.loads(payload) for payload in spy.payloads("/config")[:5]]
    parts = [part for device in devices for part in device["components"].values()]
    assert all(device["origin"]["name"] and device["device"]["identifiers"] for device in devices)
    assert len({part["unique_id"] for part in parts}) == len(parts)
    assert [part["command_topic"] for part in parts if part["platform"] == "button"] == [f"{lab.root}/stop"]
    topic = devices[1]["components"]["level"]["state_topic"]
    lab.wait(lambda: any(payload != b"None" for payload in spy.payloads(topic)))

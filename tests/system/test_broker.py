"""The daemon and a real mosquitto that comes, goes, freezes and asks for credentials."""

import json
import signal
import subprocess

import pytest
import trustme

from chargectl.config.schema import Mqtt
from chargectl.drivers.mqtt import Connection
from tests.lab import hungry
from tests.servers import Mosquitto, Peer, wait_for
from tests.testbeds import write


def test_it_starts_without_the_broker_and_comes_back_after_every_loss(make_lab):
    lab = make_lab(hungry(control={"stale_after_s": 1}))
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
        lab.wait(lambda: lab.peer.payloads("/status")[-1:] == [b"online"])
    daemon.end(signal.SIGKILL)
    lab.wait(lambda: lab.peer.payloads("/status")[-1] == b"offline")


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
def test_a_stop_over_mqtt_is_always_obeyed_and_a_resume_only_where_that_is_allowed(make_lab, allowed):
    lab = make_lab(hungry(mqtt={"allow_commands": allowed}))
    daemon = lab.charging()
    lab.peer.publish(f"{lab.root}/stop", "PRESS")
    lab.wait_status(lambda status: status["mode"] == "stopped")
    lab.wait(lab.all_off)
    if allowed:  # one that meets a stall of the daemon is dropped
        lab.wait(lambda: lab.peer.publish(f"{lab.root}/resume", "PRESS") or lab.any_on())
    else:
        lab.peer.publish(f"{lab.root}/resume", "PRESS")
        lab.wait(lambda: "allow_commands" in daemon.log)
        assert lab.status()["mode"] == "stopped"


def test_a_hold_over_mqtt_is_obeyed_unless_it_is_retained(make_lab):
    lab = make_lab(hungry(mqtt={"allow_commands": True}))
    lab.peer.publish(f"{lab.root}/hold", json.dumps({"id": "c1", "on": False, "for_s": 600}), retain=True)
    daemon = lab.charging()
    lab.wait(lambda: "retained message" in daemon.log)
    lab.peer.publish(f"{lab.root}/hold", json.dumps({"id": "c2", "on": False, "for_s": 600}))
    lab.wait(lambda: lab.bench.powered() == [True, False, True])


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


def test_a_broker_that_retains_nothing_is_named_as_the_cause(need, stack, tmp_path):
    class Forgetful(Mosquitto):
        settings = "allow_anonymous true\nretain_available false"

    need("mosquitto")
    broker = stack.enter_context(Forgetful(tmp_path))
    connection = Connection(Mqtt(url=broker.url), will=("status", "offline")).start()
    stack.callback(connection.close)
    fault = wait_for(lambda: connection.fault)
    assert "retain_available" in fault and "certificate" not in fault

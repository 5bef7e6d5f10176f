"""What permits expires with its caller, by every route. What restrains never does."""

import json
import signal
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from chargectl.drivers.callers import PERMIT_S
from chargectl.sim.broker import free_port, is_listening
from tests.lab import hungry

TOO_LATE = "has come too late"


def hold(charger, on):
    return {"id": charger, "on": on, "for_s": 60}


@pytest.fixture
def lab(make_lab):
    port = free_port()
    mqtt = {"allow_commands": True, "keepalive_s": 60}
    lab = make_lab(
        hungry(mqtt=mqtt, control={"stale_after_s": 1.5}, http={"listen": f"127.0.0.1:{port}"}), world=None
    )
    lab.daemon, lab.port = lab.start(), port
    lab.next_periods(1)
    lab.wait(lambda: is_listening(port))
    lab.token = lab.wait(lambda: lab.status()["dashboard"]).partition("=")[2]
    lab.wait(lambda: post(lab, "resume").status_code == 200)
    lab.dropped_before = lab.daemon.log.count(TOO_LATE)
    return lab


def post(lab, command, body=None):
    return httpx.post(
        f"http://127.0.0.1:{lab.port}/api/{command}",
        json=body,
        auth=("", lab.token),
        trust_env=False,
        timeout=30,
    )


def post_and_hang_up(lab, command, body=None):
    text = json.dumps(body)
    with socket.create_connection(("127.0.0.1", lab.port)) as channel:
        head = f"POST /api/{command} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {len(text)}"
        head += f"\r\nAuthorization: Bearer {lab.token}"
        channel.sendall(f"{head}\r\n\r\n{text}".encode())


def dropped(lab):
    return lab.daemon.log.count(TOO_LATE) - lab.dropped_before


def test_a_resume_at_a_frozen_daemon_does_not_act_at_the_thaw(lab):
    lab.ctl("stop")
    lab.freeze(lab.daemon)
    with ThreadPoolExecutor() as pool:
        patient = pool.submit(post, lab, "resume")
        holding = pool.submit(lab.ctl, "hold", "c1", "on")
        post_and_hang_up(lab, "resume")
        lab.peer.publish(f"{lab.root}/resume", "PRESS")
        assert lab.ctl("resume").returncode == holding.result().returncode == 1
        lab.daemon.send_signal(signal.SIGCONT)
        assert patient.result().status_code == 503
    lab.wait(lambda: dropped(lab) == 5)
    assert lab.status()["mode"] == "stopped"
    lab.wait(lambda: post(lab, "resume") and lab.status()["mode"] != "stopped")


def test_after_a_short_freeze_holds_on_and_readings_are_dropped_but_a_hold_off_and_a_stop_are_not(lab):
    lab.freeze(lab.daemon)
    post_and_hang_up(lab, "hold", hold("c1", True))
    post_and_hang_up(lab, "hold", hold("c2", False))
    lab.peer.publish(f"{lab.root}/hold", json.dumps(hold("c1", True)))
    lab.peer.publish(f"{lab.root}/hold", json.dumps(hold("c3", False)))
    lab.peer.publish(f"{lab.root}/sensors/s1/energy", '{"energy_mj": 1}')
    time.sleep(PERMIT_S / 3)  # the freeze itself
    lab.daemon.send_signal(signal.SIGCONT)
    lab.wait(lambda: dropped(lab) == 2 and lab.daemon.log.count("held off") == 2)
    assert lab.status()["sensors"][0]["telemetry"] == "never" and lab.all_off()

    assert post(lab, "hold", hold(["c1", "c2"], True)).json()["ids"] == ["c1"]
    lab.ctl("hold", "all", "off", "--for", "0")
    answer = post(lab, "hold", hold(["c1", "c2"], True)).json()
    assert answer["ids"] == ["c1", "c2"]
    lab.wait(lambda: lab.bench.powered() == [True, True, False])
    assert lab.ctl("hold", "c3", "c9", "on").returncode == 2 and not lab.bench.powered()[2]
    assert "Holding c1, c2, c3 on" in lab.ctl("hold", "all", "on").stdout
    lab.wait(lambda: all(lab.bench.powered()))

    lab.freeze(lab.daemon)
    for _ in range(450):  # as the dashboards' polls pile up in a long freeze
        with socket.create_connection(("127.0.0.1", lab.port)) as poll:
            poll.sendall(b"GET /api/status HTTP/1.1\r\nHost: localhost\r\n\r\n")
    post_and_hang_up(lab, "stop")
    lab.daemon.send_signal(signal.SIGCONT)
    lab.wait_status(lambda status: status["mode"] == "stopped")


def test_a_resume_does_not_release_a_stop_that_came_after_it_in_one_short_freeze(lab):
    for _ in range(3):
        lab.freeze(lab.daemon)
        with ThreadPoolExecutor() as pool:
            resuming = pool.submit(post, lab, "resume")
            time.sleep(0.2)
            lab.peer.publish(f"{lab.root}/stop", "")
            time.sleep(0.4)  # the freeze itself
            lab.daemon.send_signal(signal.SIGCONT)
            resuming.result()
        lab.wait_status(lambda status: status["stops"])
        lab.ctl("resume")

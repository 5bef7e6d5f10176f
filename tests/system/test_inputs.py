"""An `off_while` input on a real broker."""

import json
import signal
import time

from tests.lab import hungry
from tests.servers import Peer

DOOR = {"id": "door", "topic": "lab/door", "clear": "closed", "clear_after_s": 0.2}


def test_a_door_stops_the_daemon_and_so_does_losing_the_broker(make_lab, stack):
    lab = make_lab(hungry(limits={"off_while": [DOOR]}))
    peer = stack.enter_context(Peer(lab.broker))
    peer.publish("lab/door", "closed", retain=True)
    lab.start()
    lab.next_periods(3)
    assert not lab.any_on() and lab.status()["inhibits"][0]["id"] == "door"
    for trouble in (lambda: peer.publish("lab/door", "open"), lab.broker.kill):
        peer.publish("lab/door", "closed")
        lab.wait(lab.any_on)
        trouble()
        lab.wait_status(lambda status: status["inhibits"] and not status["on"])
        lab.wait(lab.all_off)


def test_a_thawed_daemon_reads_what_has_queued_before_it_switches_on(make_lab, stack):
    lab = make_lab(hungry(limits={"off_while": [DOOR | {"clear_after_s": 1}]}))
    peer, daemon = stack.enter_context(Peer(lab.broker)), lab.start()
    lab.next_periods(1)
    lab.wait(lambda: peer.publish("lab/door", "closed") or lab.status()["inhibits"][0]["until"])
    lab.freeze(daemon)
    clear_at = time.monotonic() + 1.2
    lab.wait(lambda: peer.publish("lab/door", "closed") or time.monotonic() > clear_at)
    peer.publish("lab/door", "open")
    daemon.send_signal(signal.SIGCONT)
    assert not any(period["on"] for period in lab.next_periods(3)) and not lab.any_on()


def test_listen_shows_it_and_the_selftest_does_not_transmit_through_it(make_lab, stack):
    lab = make_lab(hungry(limits={"off_while": [DOOR]}))
    stack.enter_context(Peer(lab.broker)).publish("lab/door", "open", retain=True)
    heard = json.loads(lab.ctl("listen", "--for", "0.5s", "--json").stdout)["messages"]
    assert [(each["input"], each["verdict"]) for each in heard if each["input"]] == [("door", "inhibits")]
    results = json.loads(lab.ctl("selftest", "rack", "--yes", "--wait", "0.2s", "--json").stdout)["results"]
    assert [each["ok"] for each in results if each["subject"] == "door"] == [False]
    assert all(each["detail"].startswith("skipped") for each in results if each["step"] == "channel")

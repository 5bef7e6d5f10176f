"""Edits of a running daemon's files, and `ctl reload`."""

import json
import signal
import socket
import threading
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from chargectl.sim.broker import free_port
from tests.lab import RACK, environment, hungry
from tests.testbeds import merged, write

PLANNER = """
import os, pathlib, sys, time
from chargectl.controller.planners.wgp import Wgp

class Mine(Wgp):
    pass
"""
# The planner's own process waits at the gate as it loads.
GATE = """
if "planner_process" in sys.argv[0]:
    pathlib.Path("at-gate").touch()
    while not pathlib.Path("gate-open").exists():
        time.sleep(0.01)
    assert not pathlib.Path("fail").exists()
"""


def edit(lab, **changes):
    write(lab.config, merged(lab.data, changes))


def tell(lab, command, **details):
    return lab.ask(command, 60, **details)[0]


def reload(lab):
    return tell(lab, "reload", config=str(lab.config.resolve()))


def faults(lab, kind):
    return [fault["text"] for fault in lab.status()["faults"] if fault["kind"] == kind]


def test_edits_are_told_of_bad_ones_refused_and_a_good_one_taken_up(make_lab, stack):
    Path("gains.py").write_text("OLD = 1")
    Path("mine.py").write_text(f"{PLANNER}from gains import OLD")
    Path("curve.csv").write_text("level_dbm,efficiency\n-20,0.2\n10,0.5\n")
    changes = {"control": {"planner": "mine.py"}, "harvester": {"curve": "curve.csv"}}
    lab = make_lab(hungry(radio={"model": "learned"}, **changes))
    notices = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    notices.bind("notify")
    daemon = lab.charging("run", "--label", "kept", env=environment(NOTIFY_SOCKET="notify"))
    heard = ThreadPoolExecutor(1).submit(lambda: list(iter(lambda: notices.recv(999), b"STOPPING=1")))
    stack.callback(lambda: heard.done() or notices.sendto(b"STOPPING=1", "notify"))
    launched = lab.status()["launched"]
    for path in (lab.config, Path("curve.csv"), Path("mine.py")):
        path.write_text((text := path.read_text()) + "\n")
        assert [path.name in text and "old one" in text for text in faults(lab, "edited")] == [True]
        path.write_text(text)
        assert not faults(lab, "edited")

    good = lab.config.read_text()
    lab.config.write_text("broken")
    refused = lab.ctl("reload")
    assert refused.returncode == 2 and "not valid TOML" in refused.stderr and "old file" in refused.stderr
    assert "not valid TOML" in faults(lab, "reload")[0]
    lab.wait(lambda: "the reload is refused" in daemon.log)
    lab.config.write_text(good)
    lab.wait(lambda: not faults(lab, "edited"))
    lab.config.write_text("broken")  # the same edit again, which nobody has asked to reload
    lab.wait(lambda: faults(lab, "edited"))
    assert not faults(lab, "reload")
    taken = stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
    Path("crash.py").write_text("import os; os._exit(7)")
    for change, cause in [
        ({"http": {"listen": f"127.0.0.1:{taken}"}}, "Free that port"),
        ({"control": {"planner": "crash.py"}}, "code 7"),
        ({"mqtt": {"username": "u", "password_file": "absent"}}, "absent: cannot be read"),
    ]:
        edit(lab, **change)
        assert cause in reload(lab)["error"]
    assert lab.status()["launched"] == launched and lab.keeps_charging()

    tell(lab, "hold", id="c1", on=False, for_s=600)
    Path("gains.py").write_text("OLD = NEW = 1")
    Path("mine.py").write_text(f"{PLANNER}from gains import NEW")
    chargers = [lab.data["chargers"][0] | {"id": "renamed"}, *lab.data["chargers"][1:]]
    port, before = free_port(0), lab.status()
    edit(lab, chargers=chargers, limits={"max_on": 1}, http={"listen": f"127.0.0.1:{port}"})
    assert json.loads(lab.ctl("reload", "--json").stdout)["reloaded"]
    after = lab.status()
    assert not faults(lab, "edited") and not faults(lab, "reload")
    assert (after["pid"], after["label"]) == (before["pid"], "kept") and after["period"] >= before["period"]
    assert "holds it off" in after["chargers"][0]["reason"]
    lab.wait_status(lambda status: len(status["on"]) == 1)
    assert lab.wait(lambda: http(port, "/api/layout"))["chargers"][0]["id"] == "renamed"
    children = " ".join(map(Path.read_text, Path(f"/proc/{after['pid']}/task").glob("*/children")))
    assert len(children.split()) <= 1  # the old planner's has ended

    assert daemon.end(signal.SIGHUP) == 0 and lab.all_off()
    states = [notice for notice in heard.result(30) if not notice.startswith(b"STATUS")]
    assert states == [b"READY=1", b"RELOADING=1", b"READY=1"]
    assert lab.ctl("replay").returncode == 0


def http(port, path, data=None):
    request = urllib.request.Request(
        f"http://127.0.0.1:{port}{path}", data, {"Content-Type": "application/json"}
    )
    try:
        with urllib.request.urlopen(request, timeout=30) as answer:
            return json.load(answer)
    except OSError:
        return None


def test_a_planner_that_is_slow_to_load_holds_up_neither_charging_nor_any_inhibit(make_lab, stack):
    port, threads = free_port(0), stack.enter_context(ThreadPoolExecutor())
    lab = make_lab(hungry(http={"listen": f"127.0.0.1:{port}"}))
    daemon = lab.charging()
    stack.callback(Path("gate-open").touch)
    Path("mine.py").write_text(f"{PLANNER}{GATE}")
    edit(lab, control={"planner": "mine.py"})

    def begin():
        for name in ("at-gate", "gate-open"):
            Path(name).unlink(missing_ok=True)
        answer = threads.submit(reload, lab)
        lab.wait(Path("at-gate").exists, "the reload")
        return lambda: Path("gate-open").touch() or answer.result(60)

    finish = begin()
    Path("fail").touch()
    assert lab.keeps_charging() and "under way" in reload(lab)["error"]
    assert "AssertionError" in finish()["error"] and lab.keeps_charging()
    Path("fail").unlink()

    finish = begin()
    lab.wait(lambda: http(port, "/api/stop", b"{}"))
    lab.peer.publish(f"{lab.root}/stop", "now")
    assert lab.ctl("off").returncode == lab.ctl("hold", "c1", "off").returncode == 0
    assert "error" not in finish() and lab.all_off()
    assert sorted(each["kind"] for each in lab.status()["inhibits"]) == ["hold", "stop", "stop", "stop"]

    finish = begin()
    daemon.send_signal(signal.SIGTERM)
    assert daemon.end() == 0 and lab.all_off()


def test_while_the_boards_change_hands_every_inhibit_is_taken_and_no_hold_on(make_lab, stack):
    lab = make_lab(hungry(RACK | {"timeout_s": 10}, mqtt={"allow_commands": True}))
    lab.charging(env=environment(NOTIFY_SOCKET="notify", WATCHDOG_USEC="200000"))
    notices = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    notices.settimeout(30)
    board, answering, threads = lab.bench.boards["rack"], threading.Event(), ThreadPoolExecutor()
    stack.callback(answering.set)
    notices.bind("notify")
    feed = board.feed
    board.feed = lambda *data: answering.wait() and feed(*data)  # The last off now waits for us.
    reloading = threads.submit(reload, lab)
    while notices.recv(999) != b"RELOADING=1":
        pass
    while notices.recv(999) != b"WATCHDOG=1":  # though no loop runs
        pass
    assert "reloading" in tell(lab, "hold", id="c1", on=True, for_s=5)["error"]
    assert "error" not in tell(lab, "hold", id="c1", on=False, for_s=600)
    lab.peer.client.publish(f"{lab.root}/stop", "", qos=0)
    lab.wait(lab.stops, "the stop")
    answering.set()
    assert "error" not in reloading.result(60)
    assert (lab.status()["mode"], lab.status()["chargers"][0]["held"]) == ("stopped", "off")


def test_a_board_that_is_left_on_fails_the_reload_and_is_switched_off_when_it_is_back(make_lab):
    lab = make_lab(hungry(RACK | {"read_lag_s": 0}, RACK | {"id": "shelf", "port": "shelf"}))
    lab.charging()
    lab.wait_status(lambda status: all(board["state"] == "ok" for board in status["boards"]))
    tell(lab, "hold", id="all", on=True, for_s=600)
    lab.wait(lambda: all(lab.bench.powered()))
    lab.bench.boards["rack"].stuck = {0}
    chargers = [charger for charger in lab.data["chargers"] if charger["board"] == "shelf"]
    edit(lab, boards=lab.data["boards"][1:], chargers=chargers)
    result = lab.ctl("reload")
    assert result.returncode == 1 and 'board "rack" MAY STILL BE ON' in result.stderr
    assert lab.keeps_charging() and "has left the testbed file" in faults(lab, "board")[0]
    lab.bench.boards["rack"].stuck = set()
    lab.wait(lambda: not faults(lab, "board"))
    assert not any(lab.bench.boards["rack"].coils)


def test_the_holder_keeps_its_lease_through_a_reload_and_a_standby_stays_one(make_lab, redis_server):
    lab = make_lab(hungry(store={"redis_url": redis_server.url, "lease_s": 60}))
    holder = lab.charging()
    lab.start()
    lab.wait(lambda: len(lab.ask("ping")) == 2, "the standby")
    edit(lab, limits={"max_on": 1})
    assert lab.ctl("reload").returncode == 0
    statuses = lab.ask("status")
    assert [status["standby"] for status in statuses] == [False, True]
    assert statuses[0]["pid"] == holder.pid
    lab.wait_status(lambda status: len(status["on"]) == 1)
    holder.end(signal.SIGTERM)
    lab.wait_status(lambda status: not status["standby"] and len(status["on"]) == 1)


def test_a_reload_that_moves_the_web_port_gives_the_holder_and_its_standby_the_same_limits(
    make_lab, redis_server
):
    lab = make_lab(
        hungry(
            store={"redis_url": redis_server.url, "lease_s": 60}, http={"listen": f"127.0.0.1:{free_port(0)}"}
        )
    )
    holder = lab.charging()
    lab.start()
    lab.wait(lambda: len(lab.ask("ping")) == 2, "the standby")
    edit(lab, limits={"max_on": 1}, http={"listen": f"127.0.0.1:{free_port(0)}"})
    assert lab.ctl("reload").returncode == 0
    holder.end(signal.SIGTERM)
    assert len(lab.wait_status(lambda status: not status["standby"] and status["on"])["on"]) == 1


def test_a_reload_that_its_caller_has_given_up_on_is_not_done(lab):
    launched = lab.charging() and lab.status()["launched"]
    assert "too late" in tell(lab, "reload", config=str(lab.config.resolve()), asked_at=0)["error"]
    assert lab.status()["launched"] == launched


def test_a_script_is_not_reloaded(lab):
    assert lab.ctl("reload").returncode == 1  # nor is a daemon that is not there
    Path("steps.csv").write_text("on,periods\nc1,1000\n")
    lab.charging("run", "--script", "steps.csv")
    edit(lab, limits={"max_on": 1})
    assert "keeps the file" in reload(lab)["error"] and "to its end" in faults(lab, "edited")[0]
    assert lab.next_set() == ["c1"]

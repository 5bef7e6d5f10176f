"""Edits of a running daemon's files, and `ctl reload`."""

import json
import signal
import socket
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from chargectl.controller.shutoff.stops import Stops
from chargectl.drivers.control import ask
from chargectl.sim.broker import free_port
from tests.lab import RACK, environment, hungry
from tests.testbeds import merged, write

PLANNER = """
import os, pathlib, sys, time
from chargectl.controller.planners.wgp import Wgp

class Mine(Wgp):
    pass
"""
# Only the load in the planner's own process, which comes between two loops, waits at the gate.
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
    return ask(lab.state, {"command": command, **details}, 60)[0]


def reload(lab):
    return tell(lab, "reload", config=str(lab.config.resolve()))


def faults(lab, kind):
    return [fault["text"] for fault in lab.status()["faults"] if fault["kind"] == kind]


def test_edits_are_told_of_bad_ones_refused_and_a_good_one_taken_up(make_lab, stack):
    Path("gains.py").write_text("OLD = 1")
    Path("mine.py").write_text(f"{PLANNER}from gains import OLD")
    Path("curve.csv").write_text("input_dbm,efficiency\n-20,0.2\n10,0.5\n")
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
        ({"store": {"dir": "elsewhere"}}, "restart the daemon"),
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
    children = Path(f"/proc/{after['pid']}/task/{after['pid']}/children")
    assert not children.exists() or len(children.read_text().split()) == 1  # the old planner's has ended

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


class Gate:
    """Holds a reload up between its two loops."""

    def __init__(self, lab, stack):
        self._lab, self.threads, self._count = lab, stack.enter_context(ThreadPoolExecutor()), 0
        stack.callback(Path("gate-open").touch)

    def begin(self):
        self._count += 1
        for name in ("at-gate", "gate-open"):
            Path(name).unlink(missing_ok=True)
        Path("mine.py").write_text(f"{PLANNER}{GATE}# {self._count}")
        edit(self._lab, control={"planner": "mine.py"})
        self._answer = self.threads.submit(ask, self._lab.state, self._request(), 60)
        self._lab.wait(Path("at-gate").exists, "the reload")
        assert self._lab.all_off()

    def finish(self):
        Path("gate-open").touch()
        return self._answer.result(60)

    def _request(self):
        return {"command": "reload", "config": str(self._lab.config.resolve())}


def test_in_the_middle_of_a_reload_every_stop_is_obeyed_and_nothing_is_permitted(make_lab, stack):
    port = free_port(0)
    lab = make_lab(hungry(http={"listen": f"127.0.0.1:{port}"}))
    daemon = lab.charging(env=environment(NOTIFY_SOCKET="notify", WATCHDOG_USEC="200000"))
    lab.wait(lambda: http(port, "/healthz"))
    gate, stops = Gate(lab, stack), lambda: Stops(lab.state).tokens()
    for stop, is_done in [
        (lambda: lab.peer.publish(f"{lab.root}/stop", "now"), lambda result: True),
        (lambda: http(port, "/api/stop", b"{}"), lambda result: result["stopped"] and not result["not_off"]),
        (lambda: lab.ctl("off"), lambda result: result.returncode == 0),
    ]:
        gate.begin()
        stopping = gate.threads.submit(stop)
        lab.wait(stops, "the stop")
        # The reason given is the reload, or the stop if its request reaches the daemon just then.
        assert "was not done" in tell(lab, "resume")["error"]
        assert "was not done" in tell(lab, "hold", id="c1", on=False, for_s=5)["error"]
        assert "under way" in reload(lab)["error"]
        assert "error" not in gate.finish()[0] and is_done(stopping.result(60))
        assert lab.status()["mode"] == "stopped" and lab.all_off()
        tell(lab, "resume")

    gate.begin()  # a file that passes its trial and then fails leaves the daemon on the last one
    notices = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    notices.bind("notify")
    notices.settimeout(10)
    assert notices.recv(999) == b"WATCHDOG=1"  # though no loop runs
    Path("fail").touch()
    assert "AssertionError" in gate.finish()[0]["error"] and lab.keeps_charging()
    Path("fail").unlink()

    gate.begin()
    daemon.send_signal(signal.SIGTERM)
    gate.finish()
    assert daemon.end() == 0 and lab.all_off()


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
    lab.wait(lambda: len(ask(lab.state, {"command": "ping"})) == 2, "the standby")
    edit(lab, limits={"max_on": 1})
    assert lab.ctl("reload").returncode == 0
    statuses = ask(lab.state, {"command": "status"})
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
    lab.wait(lambda: len(ask(lab.state, {"command": "ping"})) == 2, "the standby")
    edit(lab, limits={"max_on": 1}, http={"listen": f"127.0.0.1:{free_port(0)}"})
    assert lab.ctl("reload").returncode == 0
    holder.end(signal.SIGTERM)
    assert len(lab.wait_status(lambda status: not status["standby"] and status["on"])["on"]) == 1


def test_a_reload_that_its_caller_has_given_up_on_is_not_done(lab):
    launched = lab.charging() and lab.status()["launched"]
    (socket_file,) = lab.state.glob("control-*.sock")
    request = {"command": "reload", "config": str(lab.config.resolve()), "until": 0}
    with socket.socket(socket.AF_UNIX) as channel:
        channel.connect(str(socket_file.relative_to(lab.folder)))
        channel.sendall(json.dumps(request).encode() + b"\n")
        assert "too late" in json.loads(channel.makefile().readline())["error"]
    assert lab.status()["launched"] == launched


def test_a_script_is_not_reloaded(lab):
    assert lab.ctl("reload").returncode == 1  # nor is a daemon that is not there
    Path("steps.csv").write_text("on,periods\nc1,1000\n")
    lab.charging("run", "--script", "steps.csv")
    edit(lab, limits={"max_on": 1})
    assert "keeps the file" in reload(lab)["error"] and "to its end" in faults(lab, "edited")[0]
    assert lab.next_set() == ["c1"]

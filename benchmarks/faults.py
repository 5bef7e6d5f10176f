"""200 faults on real processes, then stops in mid-plan. After kill -9 it does as the unit would."""

import json
import random
import signal
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

from benchmarks.common import RACK, header, row, shown
from chargectl.controller.storage.record_reader import RecordReader
from tests.lab import Lab
from tests.servers import Redis
from tests.testbeds import case_data, wired

FAULTS = int(sys.argv[1]) if sys.argv[1:] else 200
rng = random.Random(1)


def faults(lab, redis):
    """For each: how it starts and how it ends. A board that cannot be reached goes off by its lease."""
    wire = lab.bench.wires[0]
    return {
        "kill -9": (lambda: [lab.daemons[-1].end(signal.SIGKILL), lab.ctl("off")], lab.start),
        "daemon frozen": (
            lambda: lab.daemons[-1].send_signal(signal.SIGSTOP),
            lambda: lab.daemons[-1].send_signal(signal.SIGCONT),
        ),
        "broker frozen": (lab.broker.freeze, lab.broker.thaw),
        "broker restarted": (lab.broker.kill, lab.broker.start),
        "Redis frozen": (redis.freeze, redis.thaw),
        "Redis restarted": (redis.kill, redis.start),
        "board unplugged": (wire.unplug, wire.plug),
        "board garbled": (lambda: setattr(wire, "garbled", True), lambda: setattr(wire, "garbled", False)),
    }


def timed(action, condition, lab):
    started = time.monotonic()
    action()
    lab.wait(condition)
    return time.monotonic() - started


def settle(lab):
    lab.wait_status(lambda status: status["on"] and not status["faults"] and status["asking"] == 50)
    lab.next_periods(1)
    time.sleep(rng.random() * 0.5)  # so that faults fall anywhere in a period


def testbed(board, **changes):
    data = case_data("paper-00", control={"period_s": 0.5}, **changes)
    data["sensors"] = [sensor | {"capacity_mj": 1000} for sensor in data["sensors"]]
    return wired(data, RACK | {"channels": 16} | board)


with tempfile.TemporaryDirectory() as name, Redis(Path(name)) as redis:
    data = testbed(
        {"driver": "waveshare", "lease_s": 2}, store={"redis_url": redis.url}, radio={"model": "additive"}
    )
    with Lab(Path(name), data) as lab:
        lab.charging()
        kinds, times = faults(lab, redis), defaultdict(list)
        order = [*kinds] * (FAULTS // len(kinds))
        rng.shuffle(order)
        for kind in shown(order, "faults"):
            settle(lab)
            begin, end = kinds[kind]
            off_s = timed(
                begin,
                lambda: (
                    [board.tick(time.monotonic()) for board in lab.bench.boards.values()] and lab.all_off()
                ),
                lab,
            )
            times[kind].append((off_s, timed(end, lab.any_on, lab)))
        lab.daemons[-1].end(signal.SIGTERM)
        recorded = {
            (status["period"], status["time"]) for status, _ in RecordReader(lab.state).periods(0, 1e12)
        }
        lost = sum((period["period"], period["time"]) not in recorded for period in lab.periods())
        header("Fault", "Count", "Worst time to off (s)", "Worst time to recover (s)")
        for kind in kinds:
            row(kind, len(times[kind]), *map(max, zip(*times[kind], strict=True)))
        print(
            f"\n{len(lab.periods())} periods were seen on the broker, "
            f"and {lost} of them are not on the record."
        )

header("Stop, 40 times", "Worst time to off (s)")
with tempfile.TemporaryDirectory() as name, Lab(Path(name), testbed({})) as lab:
    lab.bench.wires[0].baud = 9600
    lab.charging("run", "--budget", "0.25")
    for label, stop in (
        ("at the daemon's socket", lambda: lab.ask("stop", wait=False)),
        ("over MQTT", lambda: lab.peer.client.publish(f"{lab.root}/stop", json.dumps({}))),
        ("the whole of `ctl stop`", lambda: lab.ctl("stop")),
    ):
        worst = 0.0
        for _ in shown(range(40), label):
            lab.wait(lab.any_on)
            time.sleep(rng.random() * 0.5)
            worst = max(worst, timed(stop, lab.all_off, lab))
            lab.wait_status(lambda status: status["mode"] == "stopped")
            lab.ask("resume")
        row(label, worst)

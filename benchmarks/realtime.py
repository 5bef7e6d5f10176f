"""Both goals in real time: mosquitto, a Modbus board at 9600 baud, 0.5 s periods.

Give `fill` or `sustain` to run only that one.
"""

import json
import signal
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.common import RACK, header, row, shown
from benchmarks.learning import best_plan
from benchmarks.sustain import PEERS
from chargectl.config.load import from_data
from chargectl.model import build
from tests.lab import Lab
from tests.loads import drains_at, least_radiation
from tests.testbeds import case_data, wired

SCALE = 0.5 / 20
SETTINGS = [f"noise_mj={0.015 * SCALE}", "unaligned", "report_every_s=0.1"]
MAX_PERIODS = 100
SETTLING, COUNTED = 40, 120  # periods


def scaled(number, **control):
    model = control.pop("model")
    data = case_data(f"paper-{number:02}", control={"period_s": 0.5, **control}, radio={"model": model})
    data["sensors"] = [sensor | {"capacity_mj": 4 * SCALE} for sensor in data["sensors"]]
    return wired(data, RACK | {"channels": 16})


def fill(number, planner, model):
    data = scaled(number, planner=planner, model=model)
    with (
        tempfile.TemporaryDirectory() as folder,
        Lab(Path(folder), data, "phases", SETTINGS, number) as lab,
    ):
        lab.bench.wires[0].baud = 9600
        daemon = lab.start("run", "--until-full", "--json")
        while daemon.returncode is None and len(heard := lab.peer.payloads("/period")) < MAX_PERIODS:
            lab.wait(
                lambda heard=heard: (
                    daemon.returncode is not None or len(lab.peer.payloads("/period")) > len(heard)
                )
            )
        daemon.send_signal(signal.SIGTERM)
        daemon.end()
        periods = (
            json.loads(daemon.stdout)["periods_run"] if lab.bench.levels().min() >= 0.98 else "unfinished"
        )
        return periods, best_plan(lab.testbed, lab.bench.room.model)


def sustain(number, goal="sustain", planner="refined", model="learned"):
    """In the world `exact` at a load of 0.7, from empty, with no consumption in the file."""
    data = scaled(number, goal=goal, planner=planner, model=model)
    testbed = from_data(data)
    truth = build.fixed_model(testbed, "coherent")
    drains_uw = drains_at(0.7, testbed, truth, number + 1)
    settings = [*SETTINGS, f"consumption_uw={drains_uw}"]
    with tempfile.TemporaryDirectory() as folder, Lab(Path(folder), data, "exact", settings, number) as lab:
        lab.bench.wires[0].baud, room = 9600, lab.bench.room
        lab.start()
        lab.next_periods(1)
        for _ in range(SETTLING):
            lab.next_periods(1)
        down_s, radiated_j, started = room.down_s.copy(), lab.status()["radiated_j"], time.monotonic()
        for _ in range(COUNTED):
            lab.next_periods(1)
        radiated_w = (lab.status()["radiated_j"] - radiated_j) / (time.monotonic() - started)
        down = np.count_nonzero(room.down_s > down_s)
    return f"{radiated_w / least_radiation(testbed, truth, drains_uw):.2f}; {down or 'none'} down"


def main(goals):
    if "fill" in goals:
        header("Case", "Best plan", "chargectl", "Ratio", "WGP on the paper's model", "All-on")
        for number in shown(range(4), "layouts"):
            periods, best = fill(number, "refined", "learned")
            peers = [fill(number, planner, "coherent")[0] for planner in ("wgp", "all-on")]
            row(
                f"paper-{number:02}",
                best,
                periods,
                "-" if periods == "unfinished" else periods / best,
                *peers,
            )
    if "sustain" in goals:
        header("Case", "`sustain`", *PEERS)
        for number in shown(range(2), "layouts"):
            row(f"paper-{number:02}", *(sustain(number, **change) for change in ({}, *PEERS.values())))


if __name__ == "__main__":
    main(sys.argv[1:] or ["fill", "sustain"])

"""Round 1 in the world `phases` in real time: mosquitto, a Modbus board at 9600 baud, 0.5 s periods."""

import json
import tempfile
from pathlib import Path

from benchmarks.common import header, row, shown
from benchmarks.learning import best_plan
from tests.lab import RACK, Lab
from tests.testbeds import case_data, wired

SCALE = 0.5 / 20
SETTINGS = [f"noise_mj={0.015 * SCALE}", "unaligned", "report_every_s=0.1"]
MAX_PERIODS = 100


def run(number, planner, model):
    data = case_data(
        f"paper-{number:02}", control={"period_s": 0.5, "planner": planner}, radio={"model": model}
    )
    data["sensors"] = [sensor | {"capacity_mj": 4 * SCALE} for sensor in data["sensors"]]
    with (
        tempfile.TemporaryDirectory() as folder,
        Lab(Path(folder), wired(data, RACK | {"channels": 16}), "phases", SETTINGS, number) as lab,
    ):
        lab.bench.wires[0].baud = 9600
        daemon = lab.start("run", "--until-full", "--json")
        while daemon.process.poll() is None and len(heard := lab.peer.payloads("/period")) < MAX_PERIODS:
            lab.wait(
                lambda heard=heard: (
                    daemon.process.poll() is not None or len(lab.peer.payloads("/period")) > len(heard)
                )
            )
        daemon.process.terminate()
        daemon.end()
        periods = (
            json.loads(daemon.output)["periods_run"] if lab.bench.levels().min() >= 0.98 else "unfinished"
        )
        return periods, best_plan(lab.testbed, lab.bench.room.model)


header("Case", "Best plan", "chargectl", "Ratio", "WGP on Eq. 2", "All-on")
for number in shown(range(4), "layouts"):
    periods, best = run(number, "refined", "learned")
    peers = [run(number, planner, "coherent")[0] for planner in ("wgp", "all-on")]
    row(f"paper-{number:02}", best, periods, "-" if periods == "unfinished" else periods / best, *peers)

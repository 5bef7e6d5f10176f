"""The largest testbed that is allowed, 1,000 chargers by 10,000 sensors, through `ctl` on one thread."""

import json
import tempfile
import time
from pathlib import Path

from benchmarks.common import header, measured, row, shown
from chargectl.config.schema import MAX_CHARGERS, MAX_SENSORS
from chargectl.sim.layouts import random_testbed
from tests.lab import CTL
from tests.testbeds import placed, write

FLOOR_M = 450  # as many chargers to the square metre as in the paper
CROWDED_M = 150
ENOUGH_FOR_WGP_S = 3600


def layout(side_m, **changes):
    testbed = random_testbed(0, MAX_CHARGERS, MAX_SENSORS, side_m=side_m)
    chargers, sensors = (
        [entry.position_m for entry in entries] for entries in (testbed.chargers, testbed.sensors)
    )
    return placed(chargers, sensors, **changes)


def timed(*arguments):
    started = time.perf_counter()
    output, megabytes = measured(CTL, *arguments, "--json")
    return json.loads(output), time.perf_counter() - started, round(megabytes)


def plans(config):
    header("Layout", "Planner", "Budget (s)", "Periods", "WGP finished", "Time (s)", "Peak memory (MB)")
    for name, data, attempts in (
        ("450 m", layout(FLOOR_M), (("refined", 5), ("refined", 1), ("wgp", 5), ("wgp", ENOUGH_FOR_WGP_S))),
        ("450 m, 1 F", layout(FLOOR_M, harvester={"capacity_mj": 781.25}), (("refined", 5),)),
        ("450 m, max_on = 100", layout(FLOOR_M, limits={"max_on": 100}), (("refined", 5),)),
        ("150 m", layout(CROWDED_M), (("refined", 5),)),
    ):
        write(config, data)
        for planner, budget in shown(attempts, name):
            plan, *costs = timed("plan", "--dry-run", "--planner", planner, "--budget", budget, "-c", config)
            assert plan["complete"]
            row(name, planner, budget, len(plan["periods"]), "yes" if plan["wgp_in_budget"] else "no", *costs)


def other_commands(config):
    header("Command", "Result", "Time (s)", "Peak memory (MB)")
    write(config, layout(FLOOR_M))
    run, *costs = timed("sim", "run", "--model", "coherent", "-c", config)
    assert run["rounds"][0]["complete"]
    row("`sim run --model coherent`", f"{len(run['rounds'][0]['periods'])} periods", *costs)
    table = config.with_name("sensors.csv")
    for rows in (MAX_SENSORS, 2 * MAX_SENSORS):
        table.write_text("id,x,y\n" + "".join(f"s{n},{n % 100 * 2},{n // 100 * 2}\n" for n in range(rows)))
        made, *costs = timed("init", "--force", "--sensors", table, "-c", config)
        row(
            f"`init --sensors`, {rows:,} rows",
            "refused" if "errors" in made else f"{made['chargers']} chargers",
            *costs,
        )


with tempfile.TemporaryDirectory() as folder:
    plans(Path(folder, "testbed.toml"))
    other_commands(Path(folder, "testbed.toml"))

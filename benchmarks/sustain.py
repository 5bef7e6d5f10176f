"""Keeping sensors alive: who goes down, and the radiation over the least that a linear program allows.

Give a number of layouts to run fewer than all 20.
"""

import sys
import time
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from benchmarks.common import header, row, shown
from chargectl.config.load import from_data
from chargectl.controller.experiments.simulate import Simulation
from chargectl.controller.experiments.sustain_plan import plan_sustain
from chargectl.controller.policy.goals import make_policy
from chargectl.model import build
from chargectl.sim.channels import true_model
from chargectl.sim.world import make_world
from tests.loads import drains_at, least_radiation
from tests.testbeds import case_data

NOISE = "noise_mj=0.015"
PEER_LAYOUTS = 3
PEERS = {
    "`fill`": {"goal": "fill"},
    "WGP on the paper's model": {"goal": "fill", "planner": "wgp", "model": "coherent"},
    "All-on": {"goal": "fill", "planner": "all-on", "model": "coherent"},
}


@dataclass(frozen=True)
class Trial:
    world: str
    load: float
    stores: float = 1  # times the file's
    first: int = 60  # the periods that count
    last: int = 360
    goal: str = "sustain"
    planner: str = "refined"
    model: str = "learned"


class Result(NamedTuple):
    down: float  # the share of the counted periods in which some sensor was down
    radiation: float  # over the least
    switchings: float  # a charger a period
    seconds: float


TRIALS = [
    *(Trial(world, load) for world in ("exact", "free") for load in (0.5, 0.9)),
    Trial("phases", 0.5),
    Trial("phases", 0.8),
    Trial("room", 0.7),
    Trial("room-free", 0.7),
    Trial("free", 0.5, stores=10, first=300, last=1500),
]


@cache
def setting(number, world, load, stores):
    """The testbed's data, which gives only the median drain; the world; and the least radiation."""
    data = case_data(f"paper-{number:02}")
    for sensor in data["sensors"]:
        sensor["capacity_mj"] *= stores
    testbed, seed = from_data(data), number + 1
    world = make_world(testbed, world, seed, [NOISE, *["fair"] * world.startswith("room")])
    truth = true_model(testbed, world.gains, world.coherent)
    drains_uw = drains_at(load, testbed, truth, seed)
    return *with_drains(data, world, drains_uw), least_radiation(testbed, truth, drains_uw)


def with_drains(data, world, drains_uw):
    for sensor in data["sensors"]:
        sensor["consumption_uw"] = float(np.median(drains_uw))
    imperfections = world.imperfections.model_copy(update={"consumption_uw": list(drains_uw)})
    return data, replace(world, imperfections=imperfections)


def live(trial, data, world, least_w, *, seed=0, budget_s=0.05, clock=time.process_time):
    control = data["control"] | {"goal": trial.goal, "planner": trial.planner, "plan_budget_s": budget_s}
    testbed = from_data(data | {"control": control, "radio": data["radio"] | {"model": trial.model}})
    started, down_s = time.process_time(), []
    simulation = Simulation(make_policy(testbed, seed), world, seed, clock)
    sets = simulation.lifetime(trial.last, lambda _: down_s.append(simulation.room.down_s.sum())).periods
    down, sets = np.diff(down_s, prepend=0)[trial.first :] > 0, sets[trial.first :]
    radiated_w, switched = (sets @ build.eirps(testbed)).mean(), (sets[1:] != sets[:-1]).mean()
    return Result(down.mean(), radiated_w / least_w, switched, time.process_time() - started)


def run_trial(trial, number, clock=time.process_time):
    return live(trial, *setting(number, trial.world, trial.load, trial.stores), seed=number + 1, clock=clock)


def planned(data):
    testbed = from_data(data | {"control": data["control"] | {"plan_budget_s": 20}})
    return plan_sustain(testbed, build.capacities(testbed), clock=time.process_time)


def week_of_the_lab():
    data = case_data("lab")
    world = make_world(from_data(data), "exact", 0, [NOISE])
    return Trial("exact", 0, first=0, last=7 * 4320), data, world, planned(data).radiated_w


def large():
    """There are too many sets to list, so the load and the least radiation are the best that we find."""
    data = case_data("large-48x200")
    drains_uw = np.random.default_rng(2).lognormal(0, 0.5, len(data["sensors"]))
    for _ in range(2):
        for sensor, uw in zip(data["sensors"], drains_uw.tolist(), strict=True):
            sensor["consumption_uw"] = uw
        upkeep = planned(data)
        drains_uw = drains_uw * 0.5 / upkeep.outlook.load
    world = make_world(from_data(data), "exact", 0, [NOISE])
    return Trial("exact", 0.5), *with_drains(data, world, drains_uw), upkeep.radiated_w


def summary(results):
    down, radiation = np.mean(results, axis=0)[:2]
    return f"{radiation:.2f}; " + (f"down in {down:.1%}" if down else "none down")


def line(name, results, peers):
    worst, slowest = max(r.radiation for r in results), max(r.seconds for r in results)
    switchings = float(np.mean([result.switchings for result in results]))
    row(name, summary(results), float(worst), switchings, f"{slowest:.1f}", *map(summary, peers))


def main(layouts):
    header("World, load", "`sustain`", "Worst layout", "Switchings", "Slowest run (s)", *PEERS)
    for trial in TRIALS:
        name = f"{trial.world}, {trial.load}" + f", stores x {trial.stores}" * (trial.stores != 1)
        ours = [run_trial(trial, number) for number in shown(range(layouts), name)]
        peers = [
            [run_trial(replace(trial, **change), number) for number in range(min(layouts, PEER_LAYOUTS))]
            for change in PEERS.values()
        ]
        line(name, ours, peers)
    for name, make, budget_s in (("a week of lab.toml", week_of_the_lab, 1), ("48 x 200, 0.5", large, 0.05)):
        trial, *rest = make()
        ours, *peers = (
            [live(replace(trial, **change), *rest, budget_s=budget_s)] for change in ({}, *PEERS.values())
        )
        line(name, ours, peers)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 20)

"""Keeping sensors alive: who goes down, and the radiation over the least that a linear program allows."""

import time
from dataclasses import dataclass, replace

import numpy as np

from chargectl.config.load import from_data
from chargectl.controller.experiments.simulate import Simulation
from chargectl.controller.policy.goals import make_policy
from chargectl.sim.channels import true_model
from chargectl.sim.world import make_world
from tests.loads import drains_at, least_radiation
from tests.testbeds import case_data


@dataclass(frozen=True)
class Trial:
    world: str
    load: float
    stores: float = 1
    first: int = 60
    last: int = 360
    goal: str = "sustain"
    planner: str = "refined"
    model: str = "learned"


def run(trial, number):
    """The share of periods with a sensor down, the same from the start, radiation, switchings and time."""
    data = case_data(f"paper-{number:02}", radio={"model": trial.model})
    data["control"] |= {"goal": trial.goal, "planner": trial.planner, "plan_budget_s": 0.05}
    for sensor in data["sensors"]:
        sensor["capacity_mj"] *= trial.stores
    testbed, seed = from_data(data), number + 1
    settings = ["noise_mj=0.015", *["fair"] * trial.world.startswith("room")]
    world = make_world(testbed, trial.world, seed, settings)
    truth = true_model(testbed, world.gains, world.coherent)
    drains_uw = drains_at(trial.load, testbed, truth, seed)
    for sensor in data["sensors"]:
        sensor["consumption_uw"] = float(np.median(drains_uw))
    world = replace(world, imperfections=world.imperfections.model_copy(update={"consumption_uw": drains_uw}))

    started, down_s = time.process_time(), []
    simulation = Simulation(make_policy(from_data(data), seed), world, seed, time.process_time)
    sets = simulation.lifetime(trial.last, lambda _: down_s.append(simulation.room.down_s.sum())).periods
    down, sets = np.diff(down_s, prepend=0) > 0, sets[trial.first :]
    return (
        down[trial.first :].mean(),
        down.mean(),
        (sets @ [c.eirp_w for c in testbed.chargers]).mean() / least_radiation(testbed, truth, drains_uw),
        (sets[1:] != sets[:-1]).mean(),
        time.process_time() - started,
    )

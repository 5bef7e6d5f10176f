"""Three rounds in each world, as a ratio to the best plan that knows the world."""

import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from benchmarks.common import header, row, shown
from chargectl.config.load import from_data
from chargectl.controller.experiments.simulate import Simulation
from chargectl.controller.planners.problem import Deadline, Problem
from chargectl.controller.planners.refined import Refined
from chargectl.controller.policy.fill import Fill
from chargectl.model import build
from chargectl.sim.channels import WORLDS
from chargectl.sim.world import make_world
from tests.testbeds import case, case_data

MAX_PERIODS = 150
NOISE = "noise_mj=0.015"


def best_plan(testbed, true_model):
    full, nothing = build.capacities(testbed), np.zeros(len(testbed.chargers), bool)
    problem = Problem(true_model, full, full, build.eirps(testbed), build.set_limits(testbed), nothing)
    return len(Refined().plan(problem, Deadline.after(1, time.perf_counter)))


def run(job):
    number, world, settings, placed = job
    name, seed = f"paper-{number:02}", number + 1
    truth = make_world(case(name), world, seed, [NOISE, *settings])

    def simulate(planner, model, rounds, placed=True):
        data = case_data(name, control={"planner": planner, "plan_budget_s": 0.1}, radio={"model": model})
        for entry in [] if placed else data["chargers"] + data["sensors"]:
            del entry["position_m"]
        simulation = Simulation(Fill(from_data(data), seed), truth, seed)
        return simulation, [simulation.round(MAX_PERIODS) for _ in range(rounds)]

    started = time.perf_counter()
    simulation, rounds = simulate("refined", "learned", 3, placed)
    seconds = time.perf_counter() - started
    peers = [simulate(planner, "coherent", 1)[1][0] for planner in ("wgp", "all-on")]
    periods = [len(result.periods) if result.complete else np.nan for result in (*rounds, *peers)]
    return (
        best_plan(case(name), simulation.room.model),
        *periods,
        min(r.levels.min() for r in rounds),
        seconds,
    )


def ratio(periods, best):
    done = ~np.isnan(periods)
    figure = f"{periods[done].sum() / best[done].sum():.2f}" if done.any() else "-"
    return figure + f" ({(~done).sum()} unfinished)" * (not done.all())


def large_room():
    testbed, slowest = case("large-48x200", control={"plan_budget_s": 1.0}), []
    simulation = Simulation(Fill(testbed), make_world(testbed, "phases", 1, [NOISE]), 1)
    for number in range(1, 4):
        marks = [time.perf_counter()]
        result = simulation.round(MAX_PERIODS, lambda core, marks=marks: marks.append(time.perf_counter()))
        slowest.append(np.diff(marks).max())
        row(
            number,
            len(result.periods) if result.complete else "unfinished",
            best_plan(testbed, simulation.room.model),
            float(slowest[-1]),
        )


if __name__ == "__main__":
    header(
        "World",
        "Best plan (periods)",
        "Round 1",
        "Round 3",
        "WGP on Eq. 2",
        "All-on",
        "Emptiest sensor",
        "Slowest run (s)",
    )
    trials = [(world, world, [], True) for world in WORLDS] + [
        ("phases; 20% lost, reports every second period", "phases", ["lost=0.2", "report_every_s=40"], True),
        ("phases; 2% outliers", "phases", ["outliers=0.02"], True),
        ("phases drawn anew at each switch", "phases", ["redraw_phases"], True),
        ("phases; no positions", "phases", [], False),
        ("free; no positions", "free", [], False),
    ]
    with ProcessPoolExecutor() as pool:
        for label, *setting in trials:
            futures = [pool.submit(run, (number, *setting)) for number in range(20)]
            best, first, second, third, wgp, all_on, level, seconds = np.array(
                [f.result() for f in shown(futures, label)]
            ).T
            third[np.isnan(second)] = np.nan
            row(
                label,
                best.mean(),
                *(ratio(periods, best) for periods in (first, third, wgp, all_on)),
                f"{level.min():.1%}",
                f"{seconds.max():.1f}",
            )
    header(
        "48 x 200 in phases: round", "Periods", "Plan that knows the world", "Slowest period, budget 1 s (s)"
    )
    large_room()

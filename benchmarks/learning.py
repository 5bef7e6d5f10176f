"""Three rounds in each world, as a ratio to the best plan that knows the world.

Name rows to run only those, as in `room phases-unplaced large`. `--no-peers` leaves out WGP and all-on.
`more-rooms` is run only if it is named: round 1 in 100 further rooms with walls.
Budgets and times are of this process's CPU time, so a busy machine does not change them.
"""

import sys
import time
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from benchmarks.common import header, row, shown
from chargectl.config.load import from_data
from chargectl.controller.experiments.simulate import Simulation
from chargectl.controller.planners.problem import Deadline, pose
from chargectl.controller.planners.refined import Refined
from chargectl.controller.policy.fill import Fill
from chargectl.sim.channels import WORLDS, true_model
from chargectl.sim.world import make_world
from tests.testbeds import case, case_data

MAX_PERIODS = 150
NOISE = "noise_mj=0.015"
CASES = 20
MORE_ROOMS = range(2001, 2101)  # seeds


class Trial(NamedTuple):
    label: str
    world: str
    settings: tuple[str, ...] = ()
    placed: bool = True


TRIALS = {world: Trial(world, world) for world in WORLDS} | {
    "lost": Trial(
        "phases; 20% lost, reports every second period", "phases", ("lost=0.2", "report_every_s=40")
    ),
    "outliers": Trial("phases; 2% outliers", "phases", ("outliers=0.02",)),
    "redrawn": Trial("phases drawn anew at each switch", "phases", ("redraw_phases",)),
    "phases-unplaced": Trial("phases; no positions", "phases", placed=False),
    "free-unplaced": Trial("free; no positions", "free", placed=False),
}


def best_plan(testbed, model):
    problem = replace(pose(testbed, model), budget_s=1.0)
    return len(Refined().plan(problem, Deadline.after(1, time.process_time)))


def layout(number):
    return f"paper-{number % CASES:02}"


def draw(number, world, settings=()):
    """The learner was tuned on rooms with the seeds 1 to 10 and 1001 to 1140, so those are not used."""
    walls = world.startswith("room")
    seed = number if number in MORE_ROOMS else number + (101 if walls else 1)
    return make_world(case(layout(number)), world, seed, [NOISE, *["fair"] * walls, *settings]), seed


@cache
def best_in(number, world):
    testbed, (truth, _) = case(layout(number)), draw(number, world)
    return best_plan(testbed, true_model(testbed, truth.gains, truth.coherent))


def rounds_of(trial, number, count, planner="refined", model="learned"):
    data = case_data(
        layout(number), control={"planner": planner, "plan_budget_s": 0.1}, radio={"model": model}
    )
    if model == "learned" and not trial.placed:
        for entry in data["chargers"] + data["sensors"]:
            del entry["position_m"]
    truth, seed = draw(number, trial.world, trial.settings)
    simulation, accused = Simulation(Fill(from_data(data), seed), truth, seed, time.process_time), set()
    rounds = [
        simulation.round(MAX_PERIODS, lambda core: accused.update(core.knowledge.dead)) for _ in range(count)
    ]
    return rounds, len(accused)


def lengths(rounds):
    return [len(result.periods) if result.complete else np.nan for result in rounds]


def ratio(periods, best):
    done = ~np.isnan(periods)
    figure = f"{periods[done].sum() / best[done].sum():.2f}" if done.any() else "-"
    return figure + f" ({(~done).sum()} unfinished)" * (not done.all())


def measure(trial, with_peers):
    periods, peers, seconds, accused = [], [], [], 0
    for number in shown(range(CASES), trial.label):
        started = time.process_time()
        rounds, dead = rounds_of(trial, number, 3)
        seconds.append(time.process_time() - started)
        periods.append(lengths(rounds))
        accused += dead
        if with_peers:
            peers.append(
                [lengths(rounds_of(trial, number, 1, peer, "coherent")[0])[0] for peer in ("wgp", "all-on")]
            )
    best, periods = (
        np.array([best_in(number, trial.world) for number in range(CASES)]),
        np.array(periods, float),
    )
    row(
        trial.label,
        best.mean(),
        *(ratio(column, best) for column in periods.T),
        "unfinished" if np.isnan(periods).any() else float((periods / best[:, None]).max()),
        *([ratio(column, best) for column in np.array(peers, float).T] if with_peers else "--"),
        accused,
        f"{max(seconds):.1f}",
    )


def more_rooms():
    rounds = [rounds_of(TRIALS["room"], number, 1)[0][0] for number in shown(MORE_ROOMS, "more rooms")]
    periods, best = np.array(lengths(rounds)), np.array([best_in(number, "room") for number in MORE_ROOMS])
    each = periods / best
    header("Further rooms", "Round 1", "Standard error", "Worst room")
    row(len(best), ratio(periods, best), float(np.nanstd(each) / np.sqrt(len(each))), float(np.nanmax(each)))


def large_room():
    testbed = case("large-48x200", control={"plan_budget_s": 1.0})
    simulation = Simulation(Fill(testbed), make_world(testbed, "phases", 1, [NOISE]), 1, time.process_time)
    best = best_plan(testbed, simulation.room.model)
    header(
        "48 x 200 in phases: round", "Periods", "Plan that knows the world", "Slowest period, budget 1 s (s)"
    )
    for number in range(1, 4):
        marks = [time.process_time()]
        result = simulation.round(MAX_PERIODS, lambda core, marks=marks: marks.append(time.process_time()))
        row(
            number,
            len(result.periods) if result.complete else "unfinished",
            best,
            float(np.diff(marks).max()),
        )


def main(arguments):
    names = [name for name in arguments if name != "--no-peers"] or [*TRIALS, "large"]
    rounds = ("Round 1", "Round 2", "Round 3", "Worst round")
    peers = ("WGP on the paper's model", "All-on")
    if TRIALS.keys() & names:
        header("World", "Best plan (periods)", *rounds, *peers, "Called dead", "Slowest run (s)")
    for name in names:
        if name == "large":
            large_room()
        elif name == "more-rooms":
            more_rooms()
        else:
            measure(TRIALS[name], with_peers="--no-peers" not in arguments)


if __name__ == "__main__":
    main(sys.argv[1:])

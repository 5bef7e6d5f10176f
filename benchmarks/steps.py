"""The paper's two open problems: phases that can be set, and periods of unequal length.

Budgets are in the processor's time, so that a busy machine gives the same figures.
"""

import sys
import time

import numpy as np

from benchmarks.common import header, row, shown
from chargectl.controller.experiments.fill_plan import plan_document, plan_fill
from chargectl.controller.experiments.simulate import Simulation
from chargectl.controller.planners.problem import NEVER
from chargectl.controller.planners.search.mix_program import MixProgram
from chargectl.controller.policy.goals import make_policy
from chargectl.model import build
from chargectl.sim.world import make_world
from tests import physics
from tests.testbeds import REFERENCE, case

NAMES = [name for name in REFERENCE if name.startswith("paper")]
NOISE = ["noise_mj=0.015"]


def planned(testbed):
    """Its periods, once a separate evaluation of the paper's model has found that they fill everyone."""
    plan = plan_fill(testbed, np.zeros(len(testbed.sensors)), clock=time.process_time)
    periods = plan_document(plan)["periods"]
    runs = [(period.get("phase_step", period["on"]), 1) for period in periods]
    assert physics.fills(testbed, runs) == set(testbed.sensor_ids)
    return periods


def on_the_equation():
    header("Steps", "Mean periods in 1 s", "In 0.1 s")
    for steps in (1, 2, 4, 16):
        means = []
        for budget in (1, 0.1):
            changes = {"transmitter": {"phase_steps": steps}, "control": {"plan_budget_s": budget}}
            means.append(np.mean([len(planned(case(name, **changes))) for name in shown(NAMES, "planning")]))
        row(steps, *means)


def learned():
    header("World", "Steps", "Round 1", "Round 2", "Round 3", "Unfinished", "Periods with a step in round 3")
    for world, steps in (("phases", 1), ("phases", 2), ("phases", 4), ("free", 1), ("free", 4)):
        changes = {"transmitter": {"phase_steps": steps}, "control": {"plan_budget_s": 0.1}}
        runs = []
        for seed, name in enumerate(shown(NAMES, world)):
            testbed = case(name, radio={"model": "learned"}, **changes)
            truth = make_world(testbed, world, seed, NOISE)
            simulation = Simulation(make_policy(testbed, seed), truth, seed, time.process_time)
            runs.append([simulation.round(300) for _ in range(3)])
        lengths = np.mean([[len(each.periods) for each in rounds] for rounds in runs], axis=0)
        unfinished = sum(not each.complete for rounds in runs for each in rounds)
        stepped = np.mean([steps.any() for rounds in runs for steps in rounds[-1].phase_step])
        row(world, steps, *lengths, unfinished, f"{stepped:.0%}")


def least_seconds(testbed):
    """With periods of any lengths: the covering LP over all sets, which no schedule can beat."""
    program = MixProgram(len(testbed.sensors), build.eirps(testbed))
    sets, energy = build.fixed_model(testbed, "coherent").listing()
    program.add(sets, energy / build.capacities(testbed))
    return program.solve(NEVER).value * testbed.control.period_s


def unequal_periods():
    header("Periods", "Mean time (s)", "Over the best", "At worst")
    best = np.array([least_seconds(case(name)) for name in NAMES])
    row("any lengths", best.mean(), "", "")
    for period_s in (20, 2, 1):
        control = {"period_s": period_s, "plan_budget_s": 1}
        seconds = np.array(
            [period_s * len(planned(case(n, control=control))) for n in shown(NAMES, "Periods")]
        )
        excess = seconds.mean() / best.mean() - 1, (seconds / best).max() - 1
        row(f"{period_s} s", seconds.mean(), *(f"{each:.1%}" for each in excess))


for part in (on_the_equation, learned, unequal_periods):
    if part.__name__ in sys.argv or len(sys.argv) == 1:
        part()

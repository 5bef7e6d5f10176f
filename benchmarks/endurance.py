"""100,000 simulated periods in which sensors keep draining and asking, beside a model that learns nothing."""

import time
from concurrent.futures import ProcessPoolExecutor

from benchmarks.common import header, resident_mb, row
from chargectl.controller.experiments.simulate import Simulation
from chargectl.controller.policy.fill import Fill
from chargectl.sim.world import make_world
from tests.testbeds import case

MARKS = (1_000, 10_000, 50_000, 100_000)


def run(model):
    testbed = case("paper-02", control={"plan_budget_s": 0.01}, radio={"model": model})
    simulation = Simulation(
        Fill(testbed), make_world(testbed, "exact", 1, ["noise_mj=0.015", "consumption_uw=1"]), 1
    )
    started, charging, sizes = time.perf_counter(), 0, []
    for period in range(1, MARKS[-1] + 1):
        charging += simulation.period().any()
        if period in MARKS:
            sizes.append(f"{resident_mb():.1f}")
    return model, *sizes, charging, round(time.perf_counter() - started)


if __name__ == "__main__":
    header("Model", *(f"MB after {mark:,}" for mark in MARKS), "Periods of charging", "Time (s)")
    with ProcessPoolExecutor() as pool:
        for result in pool.map(run, ("learned", "coherent")):
            row(*result)

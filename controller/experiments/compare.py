"""`chargectl.compare`."""

import os
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from chargectl.config.errors import InputError
from chargectl.config.schema import Goal, ModelName, Testbed
from chargectl.controller.experiments.comparison import Comparison
from chargectl.controller.experiments.parallel import in_parallel
from chargectl.controller.experiments.results import Row
from chargectl.controller.experiments.simulate import (
    MAX_ROUND_PERIODS,
    Imperfections,
    OnProgress,
    goal_for,
    length_of,
    simulate,
)
from chargectl.controller.library.arguments import PlannerChoice, Setup, label_of, set_up, whole_number
from chargectl.sim.world import make_world, settings_of


@dataclass(frozen=True)
class _Trial:
    label: str
    setup: Setup
    repeat: int
    seed: int
    options: dict[str, Any]  # for `simulate`


def compare(
    testbed: Testbed,
    planners: Iterable[PlannerChoice] | Mapping[str, PlannerChoice] = ("wgp", "refined"),
    *,
    world: str | os.PathLike[str] = "exact",
    imperfections: Imperfections = (),
    repeats: int = 10,
    seed: int = 0,
    model: ModelName | None = None,
    goal: Goal | None = None,
    budget_s: float | None = None,
    duration_s: float | None = None,
    rounds: int | None = None,
    max_periods: int = MAX_ROUND_PERIODS,
    jobs: int | None = None,
    on_progress: OnProgress | None = None,
) -> Comparison:
    """Simulate each planner `repeats` times, as `ctl sim compare` does. The first is the baseline.

    Repeat k has the seed `seed + k` for every planner, and so the same room. A dictionary of planners gives
    them names. `jobs` is the number of processes, by default one for each core. The rest is as in `simulate`.
    """
    goal = goal_for(goal, rounds, duration_s)
    seed = whole_number(seed, "seed", 0)
    repeats = whole_number(repeats, "repeats", 1)
    setups = {
        label: set_up(testbed, planner, model=model, goal=goal, budget_s=budget_s)
        for label, planner in _labelled(planners).items()
    }
    testbed, settings = next(iter(setups.values())).testbed, settings_of(imperfections)
    periods = length_of(testbed, duration_s)
    make_world(testbed, os.fspath(world), seed, settings)  # so that a wrong one is refused at once
    options = {
        "world": world,
        "imperfections": settings,
        "duration_s": duration_s,
        "rounds": rounds,
        "max_periods": max_periods,
    }
    # Repeat by repeat, so that a planner that fails does so early, and all meet the same load on the machine.
    trials = [
        _Trial(label, setup, repeat, seed + repeat, options)
        for repeat in range(repeats)
        for label, setup in setups.items()
    ]
    runs: list[Row] = []
    for run in in_parallel(_run, trials, None if jobs is None else whole_number(jobs, "jobs", 1)):
        runs.append(run)
        if on_progress:
            on_progress(len(runs) / len(trials), f"{len(runs)} of {len(trials)} runs")
    return Comparison(
        name=testbed.name,
        goal=testbed.control.goal,
        model=testbed.radio.model,
        world=os.fspath(world),
        duration_s=periods and periods * testbed.control.period_s,
        planners=list(setups),
        runs=[run for label in setups for run in runs if run["planner"] == label],
    )


def _labelled(planners: Iterable[PlannerChoice] | Mapping[str, PlannerChoice]) -> dict[str, PlannerChoice]:
    if isinstance(planners, str) or not isinstance(planners, Iterable):
        raise InputError(f'planners should be a list, such as ["wgp", Mine], not {planners!r:.60}.')
    if isinstance(planners, Mapping):
        labelled = {str(label): planner for label, planner in planners.items()}
    else:
        listed, labelled = list(planners), {}
        labels = list(map(label_of, listed))
        for number, (label, planner) in enumerate(zip(labels, listed, strict=True)):
            if labels.count(label) > 1:  # files in different folders, or instances of one class
                label = os.fspath(planner) if isinstance(planner, str | os.PathLike) else label
            labelled[f"{label} ({number + 1})" if label in labelled else label] = planner
    if not labelled:
        raise InputError("There is no planner to compare. Name at least one.")
    return labelled


def _run(trial: _Trial) -> Row:
    started = time.perf_counter()
    run = simulate(trial.setup.testbed, trial.setup.planner, seed=trial.seed, **trial.options)
    down_s = run.down_s
    return {
        "planner": trial.label,
        "repeat": trial.repeat,
        "seed": trial.seed,
        "finished": run.complete,
        "periods": len(run.periods),
        "radiated_j": run.radiated_j,
        "switchings": run.switchings,
        "lowest_level": round(float(run.judged_levels.min()), 4),
        "sensors_down": None if down_s is None else int((down_s > 0).sum()),
        "down_s": None if down_s is None else float(down_s.sum()),
        "computing_s": round(time.perf_counter() - started, 3),
    }

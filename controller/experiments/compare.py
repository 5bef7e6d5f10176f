"""`chargectl.compare`: several planners tried on the same layouts and seeds, and what can be said of them."""

import os
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from chargectl.config.errors import InputError
from chargectl.config.schema import Goal, ModelName, Testbed
from chargectl.controller.experiments.fill_plan import FillPlan
from chargectl.controller.experiments.intervals import Mean, mean_of
from chargectl.controller.experiments.parallel import in_parallel
from chargectl.controller.experiments.plan import plan
from chargectl.controller.experiments.results import Result, Row, how_counted, range_in_words
from chargectl.controller.experiments.run import Run
from chargectl.controller.experiments.simulate import (
    MAX_ROUND_PERIODS,
    Imperfections,
    OnProgress,
    goal_for,
    length_of,
    simulate,
)
from chargectl.controller.library.arguments import PlannerChoice, Setup, label_of, set_up, whole_number
from chargectl.controller.report.words import counted, duration, some, table
from chargectl.model.arrays import Floats
from chargectl.sim.world import make_world, settings_of, world_named

if TYPE_CHECKING:
    from chargectl.controller.experiments.plots.style import Picture

BENCH = "bench"  # in place of a world, for runs on the real one
_TITLES = {
    "periods": "Periods",
    "radiated_j": "Radiated (J)",
    "switchings": "Switchings",
    "down_s": "Down (s)",
}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Comparison(Result):
    """A run is `finished` if every sensor was filled, or in a run of a given length, if none was ever down.

    The others are counted apart, and are in no mean but that of `down_s`.
    """

    testbed: Testbed  # the first, if there are several layouts
    layouts: int
    world: str | None  # None where one plan is counted and nothing is simulated
    is_ideal: bool  # the world is exactly as the testbed says
    duration_s: float | None  # None where each run goes from empty to full
    planners: list[str]  # the first is the baseline
    runs: list[Row]  # one for each planner, layout and repeat

    @property
    def name(self) -> str:
        return self.testbed.name

    @property
    def goal(self) -> str:
        return self.testbed.control.goal

    @property
    def model(self) -> str:
        name = self.testbed.radio.model
        return self.testbed.first_model if self.world is None else name

    @property
    def rows(self) -> list[Row]:
        return self.runs

    @property
    def unscored(self) -> list[str]:
        """The planners that chose no period in any run."""
        scored = {run["planner"] for run in self.runs if run["planned_periods"]}
        return [planner for planner in self.planners if planner not in scored]

    @property
    def _measures(self) -> tuple[str, ...]:
        """The columns that are averaged, of which the first matters most."""
        if self.duration_s:
            return "radiated_j", "switchings", "down_s"
        return "periods", "radiated_j", "switchings"

    def array(self, measure: str) -> Floats:
        """Planners x runs, layout by layout, with NaN for a run that is left out."""
        counts = (run["finished"] or (measure == "down_s" and run["planned_periods"]) for run in self.runs)
        values = [run[measure] if count else np.nan for run, count in zip(self.runs, counts, strict=True)]
        return np.array(values, float).reshape(len(self.planners), -1)

    @property
    def means(self) -> list[Row]:
        """For each planner, each measure's mean and half the width of its 95% interval."""
        return [
            {"planner": planner, "finished": int(finished.sum()), "unfinished": int((~finished).sum())}
            | self._columns({measure: self.array(measure)[number] for measure in self._measures})
            for number, (planner, finished) in enumerate(zip(self.planners, self._finished, strict=True))
        ]

    @property
    def differences(self) -> list[Row]:
        """Each later planner less the baseline, run by run, over the `pairs` in which both finished."""
        finished, values = self._finished, {measure: self.array(measure) for measure in self._measures}
        return [
            {
                "planner": planner,
                "baseline": self.planners[0],
                "pairs": int((finished[n] & finished[0]).sum()),
            }
            | self._columns({measure: each[n] - each[0] for measure, each in values.items()})
            for n, planner in enumerate(self.planners[1:], 1)
        ]

    def to_dict(self) -> dict[str, Any]:
        setting = {"goal": self.goal, "model": self.model, "world": self.world, "duration_s": self.duration_s}
        setting |= {"closed_loop": self.world is not None, "layouts": self.layouts}
        return setting | {"means": self.means, "differences": self.differences, "runs": self.runs}

    def lines(self) -> list[str]:
        if self.duration_s:
            task, counts = f"under {self.goal} for {duration(self.duration_s)}", ("None down", "Some down")
            left_out = "A run with a sensor down is left out of all but the last column"
        else:
            task, counts = "from empty to full", ("Finished", "Unfinished")
            left_out = "Unfinished runs are left out"
        repeats = len(self.runs) // len(self.planners) // self.layouts
        what = self.name if self.layouts == 1 else f"{self.layouts} layouts"
        where = f" in the world {self.world}," if self.world else ", planned"
        where = " through the daemon," if self.world == BENCH else where
        unscored = (
            f"NO SCORE for {some(self.unscored)}: waking, probes or WGP chose every period. If it raises "
            "or is late, mend it. A round of nodes that speak only when full is all waking: give --for."
        )
        titles = [_TITLES[measure] for measure in self._measures]
        means = [(m["planner"], m["finished"], m["unfinished"], *self._cells(m)) for m in self.means]
        differences = [(d["planner"], d["pairs"], *self._cells(d)) for d in self.differences]
        return [
            f"{what}{where} on the model {self.model}, {task}: {counted(repeats, 'repeat')}",
            "",
            *table(("Planner", *counts, *titles), means),
            *["", *table((f"Minus {self.planners[0]}", "Pairs", *titles), differences)] * bool(differences),
            "",
            *([unscored] if self.unscored else []),
            *self._seldom_asked(),
            f"{left_out}. One in which the planner chose no period counts nowhere.",
            *self._method(),
        ]

    def _seldom_asked(self) -> Iterator[str]:
        for planner in self.planners:
            runs = [run for run in self.runs if run["planner"] == planner]
            chosen, periods = (sum(run[key] for run in runs) for key in ("planned_periods", "periods"))
            if 0 < chosen < periods / 2:
                yield f"{planner} chose only {chosen} of its {periods} periods. The rest are not its work."

    def _method(self) -> list[str]:
        range_m, closed_loop = self.testbed.radio.range_m, self.world is not None
        return [
            self._on_intervals(),
            *[how_counted(self.testbed, closed_loop=closed_loop)] * (not self.duration_s),
            *[f"{range_in_words(range_m)}."] * bool(range_m),
        ]

    def _on_intervals(self) -> str:
        if self.layouts == 1 and self.is_ideal:
            return (
                "Nothing is random in this world, so repeats differ only if a planner draws lots or works "
                "against the clock, and only then is there a 95% interval. To vary the runs, use a world "
                "such as survey, or several layouts."
            )
        over = "the repeats" if self.layouts == 1 else "the layouts"
        if len(self.runs) == len(self.planners):
            return "One run gives no interval."
        return f"Means with 95% intervals over {over}. A figure that never varied has none."

    @property
    def _finished(self) -> Any:
        return np.array([run["finished"] for run in self.runs]).reshape(len(self.planners), -1)

    def _columns(self, values: dict[str, Floats]) -> Row:
        columns: Row = {}
        for measure, each in values.items():
            columns[f"mean_{measure}"], columns[f"ci95_{measure}"] = mean_of(self._samples(each).tolist())
        return columns

    def _samples(self, values: Floats) -> Floats:
        """The independent figures among one planner's runs. A layout's repeats count as their mean."""
        groups = values.reshape(self.layouts if self.layouts > 1 else len(values), -1)
        return np.asarray(np.nanmean(groups[~np.isnan(groups).all(axis=1)], axis=1))

    def _cells(self, row: Row) -> list[Mean]:
        return [Mean(row[f"mean_{measure}"], row[f"ci95_{measure}"]) for measure in self._measures]

    def _draw(self) -> "Picture":
        from chargectl.controller.experiments.plots.comparison import draw_comparison

        first, other = self._measures[:2]
        if any(run["down_s"] for run in self.runs):
            other = "down_s"
        return draw_comparison(
            self.planners,
            {first: self.array(first), other: self.array(other)},
            self._samples,
            " ".join(self._method()),
        )


@dataclass(frozen=True)
class _Trial:
    label: str
    setup: Setup
    layout: int
    repeat: int
    seed: int
    options: dict[str, Any]  # for `simulate`


def compare(
    testbed: Testbed | Iterable[Testbed],
    planners: Iterable[PlannerChoice] | Mapping[str, PlannerChoice] = ("wgp", "refined"),
    *,
    world: str | os.PathLike[str] | None = "auto",
    imperfections: Imperfections = (),
    repeats: int | None = None,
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
    """Simulate each planner on a testbed or on a list of them, as `ctl sim compare` does.

    The first planner is the baseline. `repeats` is by default 10 for one testbed, and 1 for each of a list.
    A planner's run k has the seed `seed + k`, so all planners meet the same rooms. With `world=None` nothing
    is simulated, and each run is one `plan`, which is how the paper counts. A dictionary of planners gives
    them names. `jobs` is the number of processes, by default one for each core. The rest is as in `simulate`.
    """
    is_list = isinstance(testbed, Iterable) and not isinstance(testbed, Testbed | str)
    testbeds: list[Any] = list(testbed) if is_list else [testbed]
    if not testbeds:
        raise InputError("The list of testbeds is empty. Give at least one.")
    goal, settings = goal_for(goal, rounds, duration_s), settings_of(imperfections)
    world = None if world == "none" else world
    if world is None and (settings or rounds or duration_s or goal == "sustain"):
        raise InputError("Imperfections, rounds, a duration and sustain need a world, such as exact.")
    world, goal = (None, "fill") if world is None else (os.fspath(world), goal)
    seed = whole_number(seed, "seed", 0)
    repeats = whole_number((1 if is_list else 10) if repeats is None else repeats, "repeats", 1)
    labelled = labelled_planners(planners)
    setups = [
        {
            label: set_up(
                each.with_no_end() if duration_s and isinstance(each, Testbed) else each,
                planner,
                model=model,
                goal=goal,
                budget_s=budget_s,
            )
            for label, planner in labelled.items()
        }
        for each in testbeds
    ]
    first, *others = (next(iter(each.values())).testbed for each in setups)
    if any(
        (each.control.goal, each.radio.model) != (first.control.goal, first.radio.model) for each in others
    ):
        raise InputError("The testbeds differ in their goal or their model. Give goal= and model= for all.")
    periods = length_of(first, duration_s)
    if world:
        make_world(first, world, seed, settings)  # so that a wrong one is refused at once
    options = {
        "world": world,
        "imperfections": settings,
        "duration_s": duration_s,
        "rounds": rounds,
        "max_periods": max_periods,
    }
    # Repeat by repeat, so that a planner that fails does so early, and all meet the same load on the machine.
    trials = [
        _Trial(label, setup, layout, repeat, seed + layout * repeats + repeat, options)
        for layout, each in enumerate(setups)
        for repeat in range(repeats)
        for label, setup in each.items()
    ]
    runs: list[Row] = []
    for run in in_parallel(_run, trials, None if jobs is None else whole_number(jobs, "jobs", 1)):
        runs.append(run)
        if on_progress:
            on_progress(len(runs) / len(trials), f"{len(runs)} of {len(trials)} runs")
    return Comparison(
        testbed=first,
        layouts=len(testbeds),
        world=world and world_named(first, world),
        is_ideal=world in (None, "auto", "exact", "exact-free") and not settings,
        duration_s=periods and periods * first.control.period_s,
        planners=list(labelled),
        runs=[run for label in labelled for run in runs if run["planner"] == label],
    )


def labelled_planners(
    planners: Iterable[PlannerChoice] | Mapping[str, PlannerChoice],
) -> dict[str, PlannerChoice]:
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
    started, testbed, planner = time.perf_counter(), trial.setup.testbed, trial.setup.planner
    run: Run | FillPlan
    if trial.options["world"] is None:
        run = cast(
            FillPlan, plan(testbed, planner, seed=trial.seed, max_periods=trial.options["max_periods"])
        )
        switchings = np.diff(run.sets, axis=0, prepend=False, append=False).sum()
        lowest, down_s, planned = run.levels.max(axis=0).min(), None, len(run.periods)
    else:
        run = simulate(testbed, planner, seed=trial.seed, carry_on=False, **trial.options)
        switchings, lowest, down_s = run.switchings, run.judged_levels.min(), run.down_s
        planned = run.planned_periods
    return {
        "planner": trial.label,
        "repeat": trial.repeat,
        "seed": trial.seed,
        "finished": run.complete and planned > 0,
        "periods": len(run.periods),
        "radiated_j": run.radiated_j,
        "switchings": int(switchings),
        "lowest_level": round(float(lowest), 4),
        "sensors_down": None if down_s is None else int((down_s > 0).sum()),
        "down_s": None if down_s is None else float(down_s.sum()),
        "computing_s": round(time.perf_counter() - started, 3),
        "layout": trial.layout,
        "closed_loop": isinstance(run, Run),
        "planned_periods": planned,
    }

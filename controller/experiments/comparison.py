"""The runs of several planners on the same seeds, and what can be said of them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from chargectl.controller.experiments.intervals import Mean, mean_of
from chargectl.controller.experiments.results import Result, Row
from chargectl.controller.report.words import counted, duration, table
from chargectl.model.arrays import Floats

if TYPE_CHECKING:
    from chargectl.controller.experiments.plots.style import Picture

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

    name: str  # the testbed's name
    goal: str
    model: str
    world: str
    duration_s: float | None  # None where each run goes from empty to full
    planners: list[str]  # the first is the baseline
    runs: list[Row]  # one for each planner and repeat

    @property
    def rows(self) -> list[Row]:
        return self.runs

    @property
    def _measures(self) -> tuple[str, ...]:
        """The columns that are averaged, of which the first matters most."""
        if self.duration_s:
            return "radiated_j", "switchings", "down_s"
        return "periods", "radiated_j", "switchings"

    def array(self, measure: str) -> Floats:
        """Planners x repeats, with NaN for a run that is left out."""
        values = [run[measure] if run["finished"] or measure == "down_s" else np.nan for run in self.runs]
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
        """Each later planner less the baseline, seed by seed, over the `pairs` in which both finished."""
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
        return setting | {"means": self.means, "differences": self.differences, "runs": self.runs}

    def lines(self) -> list[str]:
        if self.duration_s:
            task, counts = f"under {self.goal} for {duration(self.duration_s)}", ("None down", "Some down")
            left_out = "A run with a sensor down counts only in the last column"
        else:
            task, counts = "from empty to full", ("Finished", "Unfinished")
            left_out = "Unfinished runs are left out"
        repeats = counted(len(self.runs) // len(self.planners), "repeat")
        titles = [_TITLES[measure] for measure in self._measures]
        means = [(m["planner"], m["finished"], m["unfinished"], *self._cells(m)) for m in self.means]
        differences = [(d["planner"], d["pairs"], *self._cells(d)) for d in self.differences]
        return [
            f"{self.name} in the world {self.world}, on the model {self.model}, {task}: {repeats}",
            "",
            *table(("Planner", *counts, *titles), means),
            *["", *table((f"Minus {self.planners[0]}", "Pairs", *titles), differences)] * bool(differences),
            "",
            f"Means with 95% intervals. {left_out}.",
        ]

    @property
    def _finished(self) -> Any:
        return np.array([run["finished"] for run in self.runs]).reshape(len(self.planners), -1)

    def _columns(self, values: dict[str, Floats]) -> Row:
        columns: Row = {}
        for measure, each in values.items():
            columns[f"mean_{measure}"], columns[f"ci95_{measure}"] = mean_of(each[~np.isnan(each)].tolist())
        return columns

    def _cells(self, row: Row) -> list[Mean]:
        return [Mean(row[f"mean_{measure}"], row[f"ci95_{measure}"]) for measure in self._measures]

    def _draw(self) -> "Picture":
        from chargectl.controller.experiments.plots.comparison import draw_comparison

        first, other = self._measures[:2]
        if any(run["down_s"] for run in self.runs):
            other = "down_s"
        return draw_comparison(self.planners, {first: self.array(first), other: self.array(other)})

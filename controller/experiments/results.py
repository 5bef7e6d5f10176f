"""`Result`, which makes each result of the library a table that can draw itself, and `Plan`."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from chargectl.config.errors import printable
from chargectl.config.schema import Testbed
from chargectl.controller.core.knowledge import Knowledge
from chargectl.controller.experiments.off_hours import GapCosts, gap_costs
from chargectl.controller.experiments.plots.saving import require_matplotlib, save
from chargectl.controller.report.evidence import why_dead
from chargectl.controller.report.exposure import exposure_lines, exposures
from chargectl.controller.report.set_names import SetNames, as_cells
from chargectl.controller.report.words import counted
from chargectl.model import build
from chargectl.model.arrays import Bools, Drives, Floats, Ints
from chargectl.model.phase_steps import drives

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from chargectl.controller.experiments.plots.style import Picture

Row = dict[str, Any]


class Result(ABC):
    """Iterating gives the rows, so `pandas.DataFrame(result)` works."""

    @property
    @abstractmethod
    def rows(self) -> list[Row]:
        """Flat dictionaries of plain values, all with the same keys."""

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, number: int) -> Row:
        return self.rows[number]

    def __repr__(self) -> str:
        return "\n".join(map(printable, self.lines()))

    @abstractmethod
    def lines(self) -> list[str]:
        """What the command prints, and what `print` shows."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """What the command gives with --json."""

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Returns the matplotlib figure, and saves it if given a .png, .svg or .pdf path."""
        require_matplotlib()
        figure = self._draw()
        if path is not None:
            save(figure, Path(path))
        return figure

    def _repr_png_(self) -> bytes | None:
        """How a notebook shows it."""
        return self._draw()._repr_png_() if find_spec("matplotlib") else None

    @abstractmethod
    def _draw(self) -> "Picture": ...


@dataclass(kw_only=True, repr=False, eq=False)
class Plan(Result):
    """Under the goal fill, a schedule, with a row for each period. Under sustain, the long-run mix of sets,
    with a row for each set. Chargers and sensors are in the testbed's order."""

    testbed: Testbed
    knowledge: Knowledge
    planning_s: float
    complete: bool  # every sensor is filled, or can be kept alive
    sets: Bools  # K x N: the sets that are used
    set_steps: Ints  # K x N: their phase steps
    shares: Floats  # K: each set's share of the periods
    gain_db: float = 0.0  # the plan supposes that every sensor gets this much more than the model says

    @property
    def model(self) -> str:
        """The name of the model that it was made on."""
        return self.knowledge.model.name

    @property
    def drives(self) -> Drives:
        """K x N: what multiplies each charger's gains in each set."""
        return drives(self.sets, self.set_steps, build.step_counts(self.testbed))

    def to_dict(self) -> dict[str, Any]:
        stores = {"short_stores": self.gaps.document()} if self.gaps else {}
        return self._document() | stores | {"exposure": list(map(asdict, exposures(self.testbed)))}

    def lines(self) -> list[str]:
        stores = [line[0].upper() + line[1:] for line in self.gaps.lines()] if self.gaps else []
        return [*self._lines(), *stores, *exposure_lines(self.testbed)]

    @cached_property
    def gaps(self) -> GapCosts | None:
        return gap_costs(self.testbed, self.knowledge.model)

    def with_forecast(self) -> "Plan":
        """Only a plan for the goal sustain has a forecast."""
        return self

    def heading(self, how: str) -> Iterator[str]:
        """The first lines of the text. `how` names the planner or the goal."""
        testbed, model = self.testbed, self.model
        if self.knowledge.observations:
            model = f"learned, from {self.knowledge.observations} observations"
        elif model in ("coherent", "additive"):
            model += " (interfering waves)" if model == "coherent" else " (added powers)"
            if testbed.radio.model == "learned":
                model += ", since nothing has been learned yet"
        if self.gain_db:
            model += (
                f", with every charger {abs(self.gain_db):g} dB "
                f"{'weaker' if self.gain_db < 0 else 'stronger'}"
            )
        sizes = f"{counted(len(testbed.chargers), 'charger')}, {counted(len(testbed.sensors), 'sensor')}"
        yield f"{testbed.name}: {sizes}, periods of {testbed.control.period_s:g} s"
        yield f"{how}, in {self.planning_s:.2f} s. Model: {model}"
        for dead, evidence in why_dead(testbed, self.knowledge).items():
            yield f"{testbed.chargers[dead].id} is left out: {evidence}"

    @abstractmethod
    def _document(self) -> dict[str, Any]: ...

    @abstractmethod
    def _lines(self) -> Iterator[str]: ...

    @property
    def periods(self) -> Bools:
        """Periods x N: which chargers are on. Only under the goal fill."""
        raise AttributeError("Under sustain a plan has sets and shares. For periods, use chargectl.simulate.")

    @property
    def phase_step(self) -> Ints:
        """Periods x N: each charger's phase step, 0 while it is off. Only under the goal fill."""
        raise AttributeError("Under sustain a plan has sets, and their phase steps are in set_steps.")

    @property
    def levels(self) -> Floats:
        """(Periods + 1) x M: each sensor's share of its capacity, from the start. Only under fill."""
        raise AttributeError("Under sustain a plan has sets and shares. For levels, use chargectl.simulate.")


def range_in_words(range_m: float | None) -> str:
    return f"A charger beyond {range_m:g} m adds nothing" if range_m else "Every charger's field counts"


def how_counted(testbed: Testbed, *, closed_loop: bool) -> str:
    """A plan and a simulated run of one planner can differ, so each says which it is."""
    if not closed_loop:
        return "Periods are counted as in the paper: those of one plan, until each store is 100% full."
    learning = ", while the model learns" * (testbed.radio.model == "learned")
    return (
        f"Periods are counted in the closed loop{learning}, until each sensor has reported "
        f"{100 - 100 * testbed.control.full_margin:g}% of its capacity. For the paper's count, use ctl plan."
    )


def period_rows(testbed: Testbed, periods: Bools, steps: Ints) -> list[Row]:
    names, control = SetNames(testbed), testbed.control
    radiated_j = build.radiated_j(testbed, periods)
    return [
        {
            "period": number + 1,
            "start_s": number * control.period_s,
            **as_cells(names.period(on, steps[number])),
            "chargers_on": int(on.sum()),
            "radiated_j": float(radiated_j[number]),
        }
        for number, on in enumerate(periods)
    ]

"""What every result of the library can do: be a table, and draw itself."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from chargectl.config.errors import printable
from chargectl.config.schema import Testbed
from chargectl.controller.experiments.plots.saving import require_matplotlib, save
from chargectl.controller.report.set_names import SetNames, as_cells
from chargectl.model import build
from chargectl.model.arrays import Bools, Ints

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


def period_rows(testbed: Testbed, periods: Bools, steps: Ints) -> list[Row]:
    names, control = SetNames(testbed), testbed.control
    radiated_j = periods @ build.eirps(testbed) * control.charging_s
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

"""What a simulated run came to: `chargectl.Run`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from chargectl.config.plugins import short_name
from chargectl.config.schema import Testbed
from chargectl.controller.experiments.results import Result, Row, period_rows
from chargectl.controller.experiments.text.run import (
    lifetime_document,
    lifetime_lines,
    round_document,
    round_lines,
)
from chargectl.model.arrays import Bools, Floats, Ints

if TYPE_CHECKING:
    from chargectl.controller.experiments.plots.style import Picture


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Run(Result):
    """A simulated run, with a row for each period. Its figures are the true ones, not the controller's.

    It is either a round from empty to full, which is the last if there were several, or a lifetime: a run of
    a given length from full sensors.
    """

    testbed: Testbed
    world: str = ""
    seed: int
    periods: Bools  # periods x N: which chargers were on
    phase_step: Ints  # periods x N: their phase steps, 0 while off
    levels: Floats  # samples x M: each sensor's share of its capacity
    sampled: Ints  # after how many periods each sample was taken; a long run's are the lowest since the last
    judged_levels: Floats  # each sensor's highest level in a round, and its lowest in a lifetime
    down_s: Floats | None  # for each sensor; None for a round
    charger_radiated_j: Floats
    charger_switchings: Ints
    reported_full: bool  # the controller found every sensor full at some time
    given_up: dict[int, str]  # the sensors that the controller had given up at the end, each with the reason
    dead: dict[int, str]  # the chargers that it took for dead, each with the evidence
    earlier_rounds: tuple["Run", ...] = ()

    @property
    def complete(self) -> bool:
        """In a round, every sensor was filled and the controller knew it. In a lifetime, none went down."""
        return self.reported_full and not self.short if self.down_s is None else not self.down_s.any()

    @property
    def short(self) -> list[int]:
        """The sensors that were never truly full in a round."""
        full = 1 - 2 * self.testbed.control.full_margin - 1e-9
        return list(np.flatnonzero(self.judged_levels < full).tolist())

    @property
    def radiated_j(self) -> float:
        return float(self.charger_radiated_j.sum())

    @property
    def switchings(self) -> int:
        return int(self.charger_switchings.sum())

    @property
    def rows(self) -> list[Row]:
        return period_rows(self.testbed, self.periods, self.phase_step)

    def to_dict(self) -> dict[str, Any]:
        control = self.testbed.control
        setting = {"goal": control.goal, "planner": control.planner, "model": self.testbed.radio.model}
        document = setting | {"world": self.world, "seed": self.seed}
        if self.down_s is not None:
            return document | lifetime_document(self, self.down_s)
        return document | {"rounds": list(map(round_document, [*self.earlier_rounds, self]))}

    def lines(self) -> list[str]:
        if self.down_s is not None:
            return [
                f"{self._heading}, under the goal {self.testbed.control.goal}",
                *lifetime_lines(self, self.down_s),
            ]
        return [self._heading, *round_lines([*self.earlier_rounds, self])]

    @property
    def _heading(self) -> str:
        testbed, planner = self.testbed, short_name(self.testbed.control.planner)
        return f"{testbed.name} in the world {self.world}, by {planner} on the model {testbed.radio.model}"

    def _draw(self) -> "Picture":
        from chargectl.controller.experiments.plots.fill import draw_round
        from chargectl.controller.experiments.plots.sustain import draw_lifetime

        if self.down_s is not None:
            return draw_lifetime(self, self.down_s)
        return draw_round(self.testbed, self.periods, self.levels, self._heading)

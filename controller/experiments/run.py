"""`chargectl.Run`: the result of a simulated run, and its text and JSON."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from chargectl.config.plugins import short_name
from chargectl.config.schema import Testbed
from chargectl.controller.experiments.results import Result, Row, how_counted, period_rows
from chargectl.controller.report.set_names import SetNames
from chargectl.controller.report.words import counted, duration, energy, left_to_json, power, some, table
from chargectl.model.arrays import Bools, Floats, Ints

if TYPE_CHECKING:
    from chargectl.controller.experiments.plots.style import Picture

_MOST_ROWS = 30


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
    # How many periods had run at each sample. In a long run, a sample is the lowest level since the last.
    sampled: Ints
    judged_levels: Floats  # each sensor's highest level in a round, and its lowest in a lifetime
    down_s: Floats | None  # how long each sensor was down; None for a round
    charger_radiated_j: Floats
    charger_switchings: Ints
    reported_full: bool  # the controller found every sensor full at some time
    given_up: dict[int, str]  # the sensors that the controller had given up at the end, each with the reason
    dead: dict[int, str]  # the chargers that it took for dead, each with the evidence
    planned_periods: int  # those that the planner itself chose
    doubts: dict[
        int, str
    ]  # the sensors that did not go down in a lifetime, but would in a longer or a real one
    earlier_rounds: tuple["Run", ...] = ()

    @property
    def complete(self) -> bool:
        """In a round, every sensor was filled and the controller knew it. In a lifetime, none went down.

        Nor is any in `doubts`.
        """
        return (
            self.reported_full and not self.short
            if self.down_s is None
            else not (self.down_s.any() or self.doubts)
        )

    @property
    def short(self) -> list[int]:
        """The sensors that were never truly full in a round."""
        full = self.testbed.control.full_level - 1e-9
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
        document = setting | {"world": self.world, "seed": self.seed, "closed_loop": True}
        if self.down_s is not None:
            return document | _lifetime_document(self, self.down_s)
        return document | {"rounds": list(map(round_document, [*self.earlier_rounds, self]))}

    def lines(self) -> list[str]:
        if self.down_s is not None:
            goal = self.testbed.control.goal
            return [f"{self._heading}, under the goal {goal}", *_lifetime_lines(self, self.down_s)]
        return [self._heading, *_round_lines([*self.earlier_rounds, self])]

    @property
    def _heading(self) -> str:
        testbed, planner = self.testbed, short_name(self.testbed.control.planner)
        return f"{testbed.name} in the world {self.world}, by {planner} on the model {testbed.radio.model}"

    def _draw(self) -> "Picture":
        from chargectl.controller.experiments.plots.fill import draw_round
        from chargectl.controller.experiments.plots.sustain import draw_lifetime

        if self.down_s is not None:
            return draw_lifetime(
                self.testbed,
                self.periods,
                self.sampled,
                self.levels,
                lowest=self.judged_levels,
                down_s=self.down_s,
                radiated_j=self.radiated_j,
            )
        return draw_round(self.testbed, self.periods, self.levels, self._heading)


def round_document(run: Run) -> dict[str, Any]:
    sensors = run.testbed.sensor_ids
    return {
        "periods": _named_sets(run),
        "complete": run.complete,
        "planned_periods": run.planned_periods,
        "lowest_level": round(float(run.judged_levels.min()), 4),
        "radiated_j": run.radiated_j,
        "switchings": run.switchings,
        "short": [sensors[sensor] for sensor in run.short],
        "unreachable": [sensors[sensor] for sensor in run.given_up],
        **_findings(run),
    }


def _round_lines(rounds: Sequence[Run]) -> Iterator[str]:
    testbed = rounds[0].testbed
    rows, results = [], [round_document(each) for each in rounds]
    for number, result in enumerate(results, 1):
        periods, short = len(result["periods"]), some(result["short"]) or "full, but not yet reported so"
        costs = duration(periods * testbed.control.period_s), energy(result["radiated_j"])
        verdict = "all full" if result["complete"] else f"UNFINISHED: {short}"
        rows.append((number, periods, *costs, f"{result['lowest_level']:.1%}", verdict))
    yield from ["", *table(("Round", "Periods", "Time", "Radiated", "Emptiest", "Result"), rows)]
    if not rounds[-1].planned_periods and len(rounds[-1].periods):
        yield from ["", "The planner chose none of these periods: they were all waking or probes."]
    yield from ["", how_counted(testbed, closed_loop=True)]
    for key, label in (("dead", "charger {}"), ("reasons", "sensor {} is unreachable")):
        found = {name: evidence for result in reversed(results) for name, evidence in result[key].items()}
        yield from (f"{label.format(name)}: {evidence}" for name, evidence in found.items())


def _lifetime_document(run: Run, down_s: Floats) -> dict[str, Any]:
    testbed = run.testbed
    sensors, duties = testbed.sensor_ids, _duty_cycles(run)
    chargers = zip(testbed.charger_ids, duties, run.charger_radiated_j, run.charger_switchings, strict=True)
    return {
        "total_s": len(run.periods) * testbed.control.period_s,
        "periods": _named_sets(run),
        "radiated_j": run.radiated_j,
        "switchings": run.switchings,
        "complete": run.complete,
        "planned_periods": run.planned_periods,
        "doubts": {sensors[number]: why for number, why in run.doubts.items()},
        "duty_cycle": float(duties.mean()),
        "chargers": [
            {"id": name, "duty_cycle": float(duty), "radiated_j": float(joules), "switchings": int(count)}
            for name, duty, joules, count in chargers
        ],
        "sensors": [
            {"id": name, "lowest_level": round(float(level), 4), "down_s": float(seconds)}
            for name, level, seconds in zip(sensors, run.judged_levels, down_s, strict=True)
        ],
        **_findings(run),
    }


def _lifetime_lines(run: Run, down_s: Floats) -> Iterator[str]:
    testbed = run.testbed
    sensors, total_s = testbed.sensors, len(run.periods) * testbed.control.period_s
    neediest = np.lexsort((run.judged_levels, -down_s))[:_MOST_ROWS].tolist()
    rows = [
        (
            sensors[n].id,
            f"{run.judged_levels[n]:.0%}",
            f"{sensors[n].floor_j / sensors[n].capacity_j:.0%}",
            duration(down_s[n]) if down_s[n] else "never",
        )
        for n in neediest
    ]
    yield from ["", *table(("Sensor", "Lowest level", "Down below", "Time down"), rows)]
    yield from left_to_json(len(sensors), _MOST_ROWS)
    duties = _duty_cycles(run)
    rows = [
        (name, f"{duties[n]:.1%}", energy(run.charger_radiated_j[n]), str(run.charger_switchings[n]))
        for n, name in enumerate(testbed.charger_ids[:_MOST_ROWS])
    ]
    yield from ["", *table(("Charger", "Duty cycle", "Radiated", "Switchings"), rows)]
    yield from [*left_to_json(len(duties), _MOST_ROWS), ""]
    down = [sensors[n].id for n in np.argsort(-down_s, kind="stable") if down_s[n]]
    outcome = f"{counted(len(down), 'sensor')} WENT DOWN: {some(down)}" if down else "no sensor went down"
    yield f"In {duration(total_s)} ({counted(len(run.periods), 'period')}), {outcome}."
    yield (
        f"Radiated: {energy(run.radiated_j)} (EIRP), {power(run.radiated_j / total_s)} on average. "
        f"Duty cycle: {duties.mean():.1%}. Switchings: {run.switchings}."
    )
    yield from (
        f"NOT PASSED: {sensors[number].id} {why}." for number, why in list(run.doubts.items())[:_MOST_ROWS]
    )
    for number, reason in run.given_up.items():
        yield f"Given up: {sensors[number].id}: {reason}."
    yield from (f"charger {testbed.chargers[n].id}: {evidence}" for n, evidence in run.dead.items())


def _named_sets(run: Run) -> list[dict[str, Any]]:
    return list(map(SetNames(run.testbed).period, run.periods, run.phase_step))


def _findings(run: Run) -> dict[str, dict[str, str]]:
    """The sensors that the controller gave up and the chargers that it took for dead, by id."""
    chargers, sensors = run.testbed.charger_ids, run.testbed.sensor_ids
    return {
        "reasons": {sensors[sensor]: reason for sensor, reason in run.given_up.items()},
        "dead": {chargers[charger]: evidence for charger, evidence in run.dead.items()},
    }


def _duty_cycles(run: Run) -> Any:
    return run.periods.mean(axis=0) * run.testbed.control.charging_s / run.testbed.control.period_s

"""A stretch of the record, boiled down to what a plot shows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from chargectl.config.schema import Testbed
from chargectl.controller.report.status import Status, fresh_level
from chargectl.controller.report.words import some
from chargectl.controller.storage.record_reader import RecordReader
from chargectl.model.arrays import Bools, Floats

_MOST_STEPS = 300  # With more periods than this, a step keeps the lowest and highest of several.
_GAP_PERIODS = 1.5  # If two periods start further apart than this, the daemon was not running between.


@dataclass(frozen=True, kw_only=True)
class RecordedLevels:
    """For the chargers and sensors of the last period. Times are Unix seconds, and levels are shares."""

    last: Status
    times: Floats
    lows: Floats  # steps x M; NaN where there was no fresh reading
    highs: Floats
    floors: Floats
    went_down: Bools  # by any period's status
    gaps: list[tuple[float, float]]
    events: dict[str, list[tuple[float, float]]]  # when each stop, standby, hold and kind of fault lasted
    edges: Floats  # the times at which the rows of `on` and `unknown` begin and end
    on: Bools
    unknown: Bools

    @property
    def lowest(self) -> Floats:
        return np.asarray(np.fmin.reduce(self.lows))

    @property
    def mean(self) -> Floats:
        """The mean over the steps of each sensor's lowest reading."""
        return np.asarray(np.ma.masked_invalid(self.lows).mean(axis=0).filled(np.nan))

    @property
    def emptiest_first(self) -> list[int]:
        """By the lowest reading, to the percent, and then the mean. Those that never reported come last."""
        return list(np.lexsort((self.mean, self.lowest.round(2))).tolist())


def recorded_levels(
    record: RecordReader, since: float, until: float, on_period: Callable[[int], None] = lambda done: None
) -> RecordedLevels:
    """The stretch must have a period."""
    stride = -(-record.count(since, until) // _MOST_STEPS)
    steps: list[tuple[float, dict[str, tuple[float, float]]]] = []
    gaps, ended, down, events = [], np.inf, set[str](), dict[str, list[tuple[float, float]]]()
    for done, (status, _) in enumerate(record.periods(since, until)):
        on_period(done)
        if not done:
            first = status
        started = status["started"]
        if resumed := started > ended + (_GAP_PERIODS - 1) * status["period_s"]:
            gaps.append((ended, started))
            steps.append((ended, {}))
        if resumed or done % stride == 0:
            steps.append((started, {}))
        _widen(steps[-1][1], status)
        down.update(sensor["id"] for sensor in status["sensors"] if sensor.get("down"))
        ended = started + status["period_s"]
        for name in _events_in(status):
            spans = events.setdefault(name, [])
            goes_on = spans and started < spans[-1][1] + (_GAP_PERIODS - 1) * status["period_s"]
            spans.append((spans.pop()[0] if goes_on else started, ended))

    sensors, chargers = [s["id"] for s in status["sensors"]], [c["id"] for c in status["chargers"]]
    ranges = np.array([[known.get(name, (np.nan, np.nan)) for name in sensors] for _, known in steps])
    unknown_at_first = [charger["id"] for charger in first["chargers"] if charger["confirmed"] == "unknown"]
    states = [(first["started"], first["confirmed"], unknown_at_first)]
    for switch in record.switches(first["started"], ended):
        states.append((switch["time"], switch["on"], switch["unknown"]))
        if switch["mode"] == "stopped":  # a stop may begin and end within one period
            events.setdefault("stop", []).append((switch["time"], switch["time"] + status["period_s"]))
    return RecordedLevels(
        last=status,
        times=np.array([at for at, _ in steps]),
        lows=ranges[..., 0],
        highs=ranges[..., 1],
        floors=_floors(record, status),
        went_down=np.array([name in down for name in sensors]),
        gaps=gaps,
        events=events,
        edges=np.array([*(at for at, _, _ in states), ended]),
        on=np.array([_among(chargers, on) for _, on, _ in states]),
        unknown=np.array([_among(chargers, unknown) for _, _, unknown in states]),
    )


def _events_in(status: Status) -> list[str]:
    names, chargers = [], status["chargers"]
    for state in ("on", "off"):
        if held := [charger["id"] for charger in chargers if charger.get("held") == state]:
            names.append(f"hold {state}" + f": {some(held, 3)}" * (len(held) < len(chargers)))
    names += [each["id"] for each in status.get("inhibits", ()) if each["kind"] in ("hours", "input")]
    names += {"stopped": ["stop"], "standby": ["standby"]}.get(status["mode"], [])
    return list(dict.fromkeys(names + [f"fault: {fault['kind']}" for fault in status["faults"]]))


def _widen(ranges: dict[str, tuple[float, float]], status: Status) -> None:
    for sensor in status["sensors"]:
        # The last reading of a node that has since gone dark would make it look alive.
        if (level := fresh_level(sensor)) is not None and not sensor.get("gone_dark"):
            low, high = ranges.get(sensor["id"], (level, level))
            ranges[sensor["id"]] = min(low, level), max(high, level)


def _among(names: list[str], chosen: list[str]) -> list[bool]:
    lookup = set(chosen)
    return [name in lookup for name in names]


def _floors(record: RecordReader, last: Status) -> Floats:
    """Each floor as a share of capacity. Release 0.1 has them only in the settings, not in the periods."""
    floors_mj = {sensor["id"]: sensor.get("floor_mj", 0.0) for sensor in last["sensors"]}
    if "floor_mj" not in last["sensors"][0]:
        for checkpoint in record.checkpoints(last["time"], last["time"]):
            floors_mj |= {s.id: 1e3 * s.floor_j for s in Testbed.model_validate(checkpoint.settings).sensors}
    return np.array([floors_mj[sensor["id"]] / (sensor["capacity_mj"] or 1) for sensor in last["sensors"]])

"""What the figures show, read back from them."""

from dataclasses import replace

import numpy as np
import pytest

from chargectl.config.load import from_data
from chargectl.controller.experiments.fill_plan import plan_fill
from chargectl.controller.experiments.plots import floor
from chargectl.controller.experiments.plots.fill import plan_coverage
from chargectl.controller.experiments.plots.record import draw_record
from chargectl.controller.experiments.plots.sustain import mix_coverage
from chargectl.controller.experiments.plots.sweep import draw_sweep
from chargectl.controller.experiments.sustain_plan import plan_sustain
from chargectl.controller.experiments.sweep import SweepPoint
from chargectl.controller.record.levels import recorded_levels
from chargectl.controller.storage.record_reader import RecordReader
from chargectl.controller.storage.record_writer import RecordWriter
from chargectl.model import build
from tests.testbeds import case, placed


def at_the_sensors(testbed, knowledge, coverage):
    values, _ = floor.coverage_map(testbed, knowledge, coverage)
    low, high = floor.corners(testbed)
    cells = ((build.positions(testbed.sensors)[:, :2] - low) / (high - low) * values.shape[::-1]).astype(int)
    return values[cells[:, 1], cells[:, 0]]


def test_the_map_gives_each_sensor_what_the_whole_plan_does(monkeypatch):
    monkeypatch.setattr(floor, "_MOST_PIXELS", 40_000)
    testbed = case("lab", radio={"model": "additive"}, control={"planner": "wgp"}, limits={"max_on": 1})
    plan = plan_fill(testbed, np.zeros(8))
    assert len(plan.schedule.runs) > 1
    mapped_mj = at_the_sensors(testbed, plan.knowledge, plan_coverage(plan, plan.trajectory, plan.unfilled))
    assert mapped_mj == pytest.approx(1e3 * plan.schedule.delivered(plan.knowledge.model), rel=0.06)

    upkeep = plan_sustain(testbed, build.capacities(testbed))
    mapped_uw = at_the_sensors(testbed, upkeep.knowledge, mix_coverage(upkeep, upkeep.outlook))
    mean_j = upkeep.outlook.shares @ upkeep.knowledge.model.energy(upkeep.outlook.sets)
    assert mapped_uw == pytest.approx(1e6 * mean_j / 20, rel=0.06)
    assert any(axes.images for axes in upkeep.plot().axes)


def test_no_legend_covers_a_label_in_a_wide_room(monkeypatch):
    monkeypatch.setattr(floor, "_MOST_PIXELS", 1000)
    data = placed([(0, 0), (30, 1)], [(1, 1), (28, 0)], control={"planner": "wgp"})
    figure = plan_fill(from_data(data), np.zeros(2)).plot()
    figure.draw_without_rendering()
    legends = [*figure.legends, *(axes.get_legend() for axes in figure.axes if axes.get_legend())]
    labels = [axis.label for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)]
    assert len(legends) == 2
    assert not any(a.get_window_extent().overlaps(b.get_window_extent()) for a in legends for b in labels)


def test_a_long_record_keeps_its_dips_its_floor_and_its_gaps(tmp_path):
    """One sensor is the lowest on average. The other once goes lower and then falls silent."""
    writer = RecordWriter(tmp_path)
    for period in range(900):
        at, on = 20.0 * period + 5000 * (period >= 600), ["c1"] * (period % 4 == 0)
        readings = {"steady": 7.0, "dipper": 2.0 if period == 451 else 9.0}
        sensors = [
            {"id": name, "reading_mj": reading, "capacity_mj": 10, "floor_mj": 6}
            | {"telemetry": "stale" if name == "dipper" and period > 451 else "fresh"}
            for name, reading in readings.items()
        ]
        status = {"name": "lab", "period": period, "time": at, "started": at, "period_s": 20, "confirmed": on}
        status |= {"sensors": sensors, "chargers": [{"id": "c1", "confirmed": "on" if on else "off"}]}
        status |= {"mode": "running", "faults": []}
        writer.add_period(0, status, [], {})
        writer.add_switch({"time": at, "on": on, "unknown": [], "mode": "running"})
    writer.close()
    levels = recorded_levels(RecordReader(tmp_path), 0, 1e6)
    assert levels.gaps == [(12_000, 17_000)]
    chargers, first, _ = draw_record(levels).axes
    assert first.get_ylabel().startswith("dipper\nlowest 20%") and "the emptiest" in first.get_ylabel()
    readings, floor = first.lines
    assert np.nanmin(readings.get_ydata()) == 20 and floor.get_ydata()[0] == 60
    assert chargers.images[0].get_array()[0, :50].mean() == pytest.approx(25, abs=1)
    draw_record(replace(levels, lows=levels.lows * np.nan, highs=levels.highs * np.nan))  # none ever reported


@pytest.mark.parametrize("interval", [5.0, 38.0, 90.0])
def test_the_whiskers_of_a_sweep_are_the_intervals_of_its_table(interval):
    points = [
        SweepPoint("chargers", 6, "wgp", 2, 0, 0, 40.0, interval),
        SweepPoint("chargers", 8, "wgp", 1, 1, 0, 9.0, None),
    ]
    (axes,) = draw_sweep(points).axes
    whisker, none = axes.containers[0].lines[2][0].get_segments()
    assert whisker[:, 1].tolist() == [40 - interval, 40 + interval] and not len(none)
    assert axes.get_ylim()[0] <= max(40 - interval, 0) and (axes.get_yscale() == "linear" or interval < 40)

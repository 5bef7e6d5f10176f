"""A status as lines of text. A short list is shown whole, and of a long one what needs attention."""

import time
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

from chargectl.controller.report.fault_kinds import FaultKind, fault_lines
from chargectl.controller.report.words import counted, duration, energy, microwatts, some, table

Entry = dict[str, Any]

# The longest lists that are shown whole. The paper's 12 chargers and 50 sensors are within them.
_FEW_BOARDS, _FEW_CHARGERS, _FEW_SENSORS = 6, 16, 50
_WORST = 10  # a long list shows only this many rows


def status_lines(status: Entry, *, everything: bool = False) -> Iterator[str]:
    stops = [f"Stopped by {reason}. Release it with: ctl resume" for reason in status["stops"]]
    stops += [_hold_off(each) for each in status["inhibits"] if each["kind"] != "stop"]
    if not status["running"]:
        yield "No daemon is running here. Start one with: ctl run"
        yield from stops
        if last := status["last"]:
            yield _last_period(last)
        return
    dry_run = " (dry run)" * status["dry_run"]
    yield f"{status['name']} (process {status['pid']}): {status['mode']}{dry_run}: {status['reason']}"
    yield from stops
    yield from _overview(status)
    if link := status.get("dashboard"):
        yield f"Dashboard: {link}"
    faults = [fault["text"] for fault in status["faults"]] if everything else fault_lines(status["faults"])
    yield from (f"FAULT: {text}" for text in faults)
    for section in (_boards, _chargers, _sensors):
        yield ""
        yield from section(status, everything)


def _hold_off(hold: Entry) -> str:
    left = f", for {duration(max(hold['until'] - time.time(), 0))} more" if hold["until"] else ""
    return f"Held off by {hold['by']}{left}: {some(hold['chargers']) or 'no charger of this file'}"


def _last_period(last: Entry) -> str:
    ago, sensors = duration(max(time.time() - last["time"], 0)), counted(len(last["sensors"]), "sensor")
    down = f" and {last['down']} down" if last.get("down") else ""
    return (
        f"The last period was {last['period']}, {ago} ago: {last['mode']}. "
        f"Of {sensors}, {last['asking']} were asking for energy{down}."
    )


def _overview(status: Entry) -> Iterator[str]:
    sensors, broker = status["sensors"], status["broker"]
    yield (
        f"Period {status['period']} ({status['period_s']:g} s each), "
        f"to {status['goal']}, by {status['planner']} on the model {status['model']}"
    )
    if status["goal"] == "fill":
        eta_s = status["eta_s"]
        eta = "unknown" if eta_s is None else f"about {duration(eta_s)}"
        asking = sum(sensor["state"] == "asking" for sensor in sensors)  # with those that are kept short
        outlook = f"Asking: {asking}. Time to full: {eta}" if asking else "None is asking"
        yield f"Full: {status['at_capacity']} of {len(sensors)} sensors. {outlook}"
    untold = sum(sensor["telemetry"] != "fresh" and not sensor["down"] for sensor in sensors)
    doubt = f", and {untold} with no fresh reading" if untold else ""
    radiated = energy(status["radiated_j"])
    yield f"Down: {status['down']} of {len(sensors)} sensors{doubt}. Radiated so far: {radiated}"
    state = "connected" if broker["connected"] else "NOT CONNECTED"
    counts = ", ".join(f"{count} {kind}" for kind, count in status["messages"].items() if count) or "none"
    yield (
        f"Broker: {broker['address']}, {state}. Messages: {counts}"
        if broker["address"]
        else "Broker: none; the sensors are simulated"
    )


def _boards(status: Entry, everything: bool) -> Iterator[str]:
    boards = status["boards"]
    if len(boards) > _FEW_BOARDS and not everything:
        yield _tally("board", (board["state"] for board in boards))
        boards = [board for board in boards if board["state"] not in ("ok", "unconfirmed")][:_WORST]
    if boards:
        yield from table(("Board", "Driver", "State"), ((b["id"], b["driver"], b["state"]) for b in boards))


def _chargers(status: Entry, everything: bool) -> Iterator[str]:
    chargers = status["chargers"]
    if len(chargers) > _FEW_CHARGERS and not everything:
        on = f". On: {some(status['confirmed'])}" if status["confirmed"] else ""
        yield _tally("charger", (charger["confirmed"] for charger in chargers)) + on
        faulty = {fault["id"] for fault in status["faults"] if fault["kind"] == FaultKind.DEAD}
        chargers = [
            c for c in chargers if c["commanded"] != c["confirmed"] or c["id"] in faulty or c.get("held")
        ]
        if len(chargers) > _WORST:
            yield f"The first {_WORST} of {len(chargers)} that need attention:"
        chargers = chargers[:_WORST]
    blind = {board["id"] for board in status["boards"] if board["state"] == "unconfirmed"}
    rows = [
        (
            c["id"],
            c["commanded"] + (f", step {c['phase_step']}" if c.get("phase_step") is not None else ""),
            "unconfirmed" if c["board"] in blind else c["confirmed"],
            c["switchings"],
            c["reason"],
        )
        for c in chargers
    ]
    if rows:
        yield from table(("Charger", "Commanded", "Confirmed", "Switchings", "Why"), rows)


def _sensors(status: Entry, everything: bool) -> Iterator[str]:
    sensors = sorted(status["sensors"], key=lambda sensor: sensor["need"])
    if len(sensors) > _FEW_SENSORS and not everything:
        yield _tally("sensor", (sensor["condition"] for sensor in sensors))
        yield f"The {_WORST} neediest; ctl status --all lists everything:"
        sensors = sensors[:_WORST]
    rows = [_sensor_cells(sensor) for sensor in sensors]
    header = [name for name in rows[0] if any(row[name] is not None for row in rows)]
    yield from table(header, ([row[name] for name in header] for row in rows))
    if "Down in" in header:
        yield "Harvest is the recent mean by the model. Down in is the time left with no more charge."


def _sensor_cells(sensor: Entry) -> dict[str, str | None]:
    """A sensor's cells by column. The table leaves out a column that is None for every sensor."""
    held, capacity, volts = sensor["reading_mj"], sensor["capacity_mj"] or 1, sensor["voltage_v"]
    age, left, harvest, uses = (sensor[key] for key in ("age_s", "down_in_s", "harvest_uw", "consumption_uw"))
    return {
        "Sensor": sensor["id"],
        "State": sensor["condition"],
        "Reading": None if held is None else energy(held / 1e3),
        "Volts": None if volts is None else f"{volts:.2f}",
        "Level": None if held is None else f"{held / capacity:.0%}",
        "Down below": f"{sensor['floor_mj'] / capacity:.0%}" if sensor["floor_mj"] else None,
        "Age": None if age is None else duration(age),
        "Harvest": None if harvest is None else microwatts(harvest),
        "Uses": microwatts(uses) if uses else None,
        "Down in": "DOWN" if sensor["down"] else None if left is None else duration(left),
    }


def _tally(noun: str, words: Iterable[str]) -> str:
    counts = Counter(words)
    return f"{counted(counts.total(), noun)}: " + ", ".join(f"{n} {word}" for word, n in counts.items())

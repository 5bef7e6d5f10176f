"""One plain sentence on a charger or a sensor, from a status of now or of a past period."""

from collections.abc import Mapping
from typing import Any

from chargectl.config.errors import InputError, suggest
from chargectl.controller.report.words import counted, duration, energy, microwatts

_NOTABLE_DRIFT = 0.02  # The estimate is told too, if it differs from the reading by this share of capacity.


def why(status: Mapping[str, Any], name: str) -> str:
    """A charger and a sensor may share an id, and then both are told of."""
    sentences = [_charger(status, entry) for entry in status["chargers"] if entry["id"] == name]
    sentences += [
        _hindrance(entry) + _sensor(status, entry) + _consumption(entry)
        for entry in status["sensors"]
        if entry["id"] == name
    ]
    if not sentences:
        known = [entry["id"] for entry in (*status["chargers"], *status["sensors"])]
        raise InputError(f'There is no charger or sensor "{name[:128]}". {suggest(name, known)}')
    return " ".join(sentences)


def _charger(status: Mapping[str, Any], charger: Mapping[str, Any]) -> str:
    state, step = charger["commanded"], charger.get("phase_step")
    at_step = f" at phase step {step}" if state == "on" and step is not None else ""
    sentence = f"{charger['id']} is {state}{at_step}: {charger['reason']}."
    if at_step and (confirmed := charger["confirmed_phase_step"]) != step:
        sentence += f" Its step last read back as {'unknown' if confirmed is None else confirmed}."
    board: Mapping[str, Any] = next(
        (board for board in status["boards"] if board["id"] == charger["board"]), {}
    )
    if charger["confirmed"] == "unknown":
        sentence += " Its relay's real state is unknown."
    elif charger["confirmed"] != charger["commanded"]:
        sentence += f" Its relay last read back as {charger['confirmed']}."
    elif board.get("state") == "unconfirmed":
        sentence += " Its board has no read-back, so this is unconfirmed."
    if charger.get("switchings"):
        switched, radiated = counted(charger["switchings"], "time"), energy(charger["radiated_j"])
        sentence += f" It has been switched {switched}, and has radiated {radiated}."
    return f"{sentence} The board's fault: {board['fault']}" if board.get("fault") else sentence


def _hindrance(sensor: Mapping[str, Any]) -> str:
    if "held_back" not in sensor or sensor["condition"] == "full":
        return ""
    return f"{sensor['id']} is kept short because {sensor['held_back']}. "


def _sensor(status: Mapping[str, Any], sensor: Mapping[str, Any]) -> str:
    name, note = sensor["id"], f" {sensor['problem']}." if sensor.get("problem") else ""
    if (waking := status.get("waking")) and name in waking["sensors"]:
        when = duration(max((waking["until"] or waking["next"]) - status["time"], 0))
        blind = (
            f"being charged blind, for up to {when} more"
            if waking["until"]
            else f"next charged blind in {when}"
        )
        note += f" It is {blind}."
    if sensor["telemetry"] == "never":
        broker = "" if status["broker"]["connected"] else " The broker is not connected."
        return (
            f"{name} has not reported since the daemon started, "
            f"so it is no grounds for charging.{broker}{note}"
        )
    level, heard = _level(sensor), f"last reported {duration(sensor['age_s'])} ago"
    if sensor["telemetry"] == "stale":
        return f"{name} {heard}, with {level}. That is stale, so it is no grounds for charging.{note}"
    sustaining, note = status.get("goal") == "sustain", _since_reading(status, sensor) + note
    if sensor["state"] == "full":
        verdict = "is full" if sensor.get("condition") == "full" else "has enough for now"
        again = "" if sustaining else f", and asks again below {energy(sensor['asks_below_mj'] / 1e3)}"
        return f"{name} {verdict}: it holds {level}{again}.{note}"
    if sensor["state"] == "unreachable":
        fate = "given up" if sustaining else "unreachable"
        return f"{name} holds {level} and is {fate}: {sensor['note']}.{note}"
    gain = f"about {energy(sensor['gain_mj'] / 1e3)} a period"
    if sensor["gain_mj"] > 0 and status["dry_run"]:
        return f"{name} holds {level}. This set would give it {gain}, but this is a dry run.{note}"
    if sensor["gain_mj"] > sensor.get("consumption_uw", 0) / 1e3 * status["period_s"]:
        return f"{name} is charging: it holds {level}, and this set should give it {gain}.{note}"
    if sensor["gain_mj"] > 0:
        return f"{name} holds {level}. This set should give it {gain}, which is less than it uses.{note}"
    if "held_back" in sensor:
        return f"{name} holds {level} and {heard}.{note}"
    cause = (
        "this set serves other sensors and leaves it below its threshold"
        if status["on"]
        else status["reason"]
    )
    return f"{name} holds {level} and {heard}. It gets nothing now: {cause}.{note}"


def _level(sensor: Mapping[str, Any]) -> str:
    """The sensor's energy by its last reading, which is what every other display shows."""
    held, capacity = sensor["reading_mj"] / 1e3, sensor["capacity_mj"] / 1e3
    volts = "" if sensor.get("voltage_v") is None else f", {sensor['voltage_v']:.2f} V"
    return f"{energy(held)} of {energy(capacity)} ({held / (capacity or 1):.0%}{volts})"


def _since_reading(status: Mapping[str, Any], sensor: Mapping[str, Any]) -> str:
    moved = abs(sensor["energy_mj"] - sensor["reading_mj"]) > _NOTABLE_DRIFT * sensor["capacity_mj"]
    if not moved or sensor["age_s"] <= status["period_s"]:
        return ""
    expected = energy(sensor["energy_mj"] / 1e3)
    return f" That reading is {duration(sensor['age_s'])} old, and the model expects {expected} by now."


def _consumption(sensor: Mapping[str, Any]) -> str:
    """What the sensor uses and how long it would last. Release 0.1 recorded none of these keys."""
    text = ""
    if sensor.get("consumption_uw"):
        text = f" It uses {microwatts(sensor['consumption_uw'])}"
        if sensor.get("harvest_uw") is not None:
            text += f", and by the model has lately harvested {microwatts(sensor['harvest_uw'])}"
        text += "."
        if sensor["energy_mj"] == 0:
            text += " It may use more, which cannot be measured while it is empty."
    if sensor.get("gone_dark"):
        return f"{text} At that rate it is down by now."
    if sensor.get("down"):
        return text + (" It is down." if sensor["telemetry"] == "fresh" else " It was down then.")
    if sensor.get("down_in_s") is not None:
        return f"{text} With no more charge it would be down in {duration(sensor['down_in_s'])}."
    return text

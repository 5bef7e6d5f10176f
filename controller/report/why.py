"""One plain sentence on a charger or a sensor, from a status of now or of a past period."""

from collections.abc import Mapping
from typing import Any

from chargectl.config.errors import InputError, suggest
from chargectl.controller.report.words import counted, duration, energy, power


def why(status: Mapping[str, Any], name: str) -> str:
    """A charger and a sensor may share an id, and then both are told of."""
    sentences = [_charger(status, entry) for entry in status["chargers"] if entry["id"] == name]
    sentences += [
        _sensor(status, entry) + _upkeep(entry) for entry in status["sensors"] if entry["id"] == name
    ]
    if not sentences:
        known = [entry["id"] for entry in (*status["chargers"], *status["sensors"])]
        raise InputError(f'There is no charger or sensor "{name[:128]}". {suggest(name, known)}')
    return " ".join(sentences)


def _charger(status: Mapping[str, Any], charger: Mapping[str, Any]) -> str:
    sentence = f"{charger['id']} is {charger['commanded']}: {charger['reason']}."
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


def _sensor(status: Mapping[str, Any], sensor: Mapping[str, Any]) -> str:
    name, note = sensor["id"], f" {sensor['problem']}." if sensor.get("problem") else ""
    if sensor["telemetry"] == "never":
        broker = "" if status["broker"]["connected"] else " The broker is not connected."
        return (
            f"{name} has not reported since the daemon started, "
            f"so it is no grounds for charging.{broker}{note}"
        )
    level = f"{sensor['energy_mj']:.3g} of {sensor['capacity_mj']:.4g} mJ"
    heard = f"last reported {duration(sensor['age_s'])} ago"
    if sensor["telemetry"] == "stale":
        held = energy(sensor["reading_mj"] / 1e3)
        return f"{name} {heard}, with {held}. That is stale, so it is no grounds for charging.{note}"
    sustaining = status.get("goal") == "sustain"
    if sensor["state"] == "full" and sustaining:
        return f"{name} is full: it holds {level}.{note}"
    if sensor["state"] == "full":
        return (
            f"{name} counts as full: it holds {level}, "
            f"and asks again below {sensor['asks_below_mj']:.3g} mJ.{note}"
        )
    if sensor["state"] == "unreachable":
        fate = "given up" if sustaining else "unreachable"
        return f"{name} holds {level} and is {fate}: {sensor['note']}.{note}"
    if sensor["gain_mj"] > 0:
        return (
            f"{name} is charging: it holds {level}, "
            f"and this set gives it about {sensor['gain_mj']:.3g} mJ a period.{note}"
        )
    cause = (
        "this set serves other sensors and leaves it below its threshold"
        if status["on"]
        else status["reason"]
    )
    return f"{name} holds {level} and {heard}. It gets nothing now: {cause}.{note}"


def _upkeep(sensor: Mapping[str, Any]) -> str:
    """Periods that the first release recorded have none of these keys."""
    uses = f" It uses {power(sensor['consumption_uw'] / 1e6)}" if sensor.get("consumption_uw") else ""
    if sensor.get("down"):
        return f"{uses}, and is down." if uses else " It is down."
    if uses and sensor["down_in_s"] is not None:
        return f"{uses}, so with no more charge it would be down in {duration(sensor['down_in_s'])}."
    return uses and f"{uses}."

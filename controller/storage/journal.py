"""The core's events as they are stored with each period, for replay and for the export of readings.

A report or a proposal has the key `steps` only if phase steps have a part in it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from chargectl.config.plugins import short_name
from chargectl.controller.core.closures import Closure
from chargectl.controller.core.events import (
    BoardReport,
    Closing,
    Conditions,
    Event,
    Hold,
    Lapse,
    Mistimed,
    PeriodBegan,
    PlanningBegan,
    Reading,
    ReadingsHeard,
    Tick,
)
from chargectl.controller.core.messages import Grounds, Proposal, Trouble
from chargectl.controller.storage.blobs import DamagedBlob

Entry = dict[str, Any]


def write_journal(events: Sequence[Event]) -> list[Entry]:
    return [_write(event) for event in events]


def read_journal(entries: Sequence[Any], chargers: int) -> list[Event]:
    """A proposal comes back as its set and its author. What it was made from is worked out again."""
    try:
        return [_read_version_1(e, chargers) if isinstance(e, list) else _read(e, chargers) for e in entries]
    except (LookupError, TypeError, ValueError) as error:
        raise DamagedBlob(f"an event cannot be read: {error!r}") from None


def _write(event: Event) -> Entry:
    match event:
        case ReadingsHeard(readings):
            return {"event": "readings", "readings": [[r.sensor, r.joules, r.at] for r in readings]}
        case BoardReport(board, serial, states, failed, at, steps, dropped):
            entry = {"event": "report", "board": board, "serial": serial, "states": states, "failed": failed}
            rare = {"steps": steps, "dropped": dropped}
            return entry | {"at": at} | {key: value for key, value in rare.items() if value}
        case Conditions(stopped, connected, leader):
            return {"event": "conditions", "stopped": stopped, "connected": connected, "leader": leader}
        case Hold(charger, on, until, at):
            return {"event": "hold", "charger": charger, "on": on, "until": until, "at": at}
        case Closing(closures):
            rows = [[*each[:2], each.ends if each.ends < np.inf else None, each.why] for each in closures]
            return {"event": "closing", "closures": rows}
        case PlanningBegan(boundary):
            return {"event": "planning", "boundary": boundary}
        case PeriodBegan(at, proposal):
            return {"event": "period", "at": at, "proposal": proposal and _write_proposal(proposal)}
        case Tick(at):
            return {"event": "tick", "at": at}
        case Lapse(since, at):
            return {"event": "lapse", "since": since, "at": at}
        case Mistimed(until):
            return {"event": "mistimed", "until": until}


def _write_proposal(proposal: Proposal) -> Entry:
    return {
        "on": np.flatnonzero(proposal.on).tolist(),
        "by": short_name(proposal.by),
        "probe_for": proposal.probe_for,
        "script": {"row": proposal.script_row} if proposal.grounds is Grounds.SCRIPT else None,
        "trouble": proposal.trouble and {"error": proposal.trouble.error},
    } | ({} if proposal.steps is None else {"steps": proposal.steps.tolist()})


def _read(entry: Entry, chargers: int) -> Event:
    match entry["event"]:
        case "readings":
            return ReadingsHeard([Reading(sensor, joules, at) for sensor, joules, at in entry["readings"]])
        case "report":
            return BoardReport(**{key: value for key, value in entry.items() if key != "event"})
        case "conditions":
            return Conditions(entry["stopped"], entry["connected"], entry["leader"])
        case "hold":  # Up to release 0.3 a hold had no time, and replaced any other.
            return Hold(entry["charger"], entry["on"], entry["until"], entry.get("at", np.inf))
        case "closing":
            rows = entry["closures"]
            return Closing([Closure(n, at, np.inf if end is None else end, why) for n, at, end, why in rows])
        case "planning":
            return PlanningBegan(entry["boundary"])
        case "period":
            return PeriodBegan(entry["at"], entry["proposal"] and _read_proposal(entry["proposal"], chargers))
        case "tick":
            return Tick(entry["at"])
        case "lapse":
            return Lapse(entry["since"], entry["at"])
        case "mistimed":
            return Mistimed(entry["until"])
    raise ValueError(entry["event"])


def _read_proposal(entry: Entry, chargers: int) -> Proposal:
    return Proposal(
        on=np.isin(np.arange(chargers), entry["on"]),
        steps=np.array(entry["steps"], int).reshape(chargers) if "steps" in entry else None,
        by=entry["by"],
        probe_for=entry["probe_for"],
        grounds=Grounds.SCRIPT if entry["script"] else Grounds.SENSORS_ASK,
        script_row=entry["script"] and entry["script"]["row"],
        trouble=entry["trouble"] and Trouble(entry["trouble"]["error"]),
    )


def _read_version_1(call: list[Any], chargers: int) -> Event:
    """Version 1 stored a method's name and its arguments."""
    match call:
        case ["hear", readings]:
            return ReadingsHeard([Reading(*reading) for reading in readings])
        case ["report", board, serial, states, failed, at]:
            return BoardReport(board, serial, states, failed, at)
        case ["set_flags", stopped, connected, leader]:
            return Conditions(stopped, connected, leader)
        case ["hold", charger, on, until]:
            return Hold(charger, on, until, np.inf)
        case ["situation", boundary]:
            return PlanningBegan(boundary)
        case ["decide", at, None]:
            return PeriodBegan(at, None)
        case ["decide", at, [numbers, by, probe_for, stood_in]]:
            on = np.isin(np.arange(chargers), numbers)
            trouble = Trouble("was late or raised") if stood_in else None
            return PeriodBegan(at, Proposal(on=on, by=by, probe_for=probe_for, trouble=trouble))
        case ["step", at]:
            return Tick(at)
        case ["interrupt", at]:
            return Lapse(since=at, at=at)
    raise ValueError(call[:1])

"""The core's events as they are stored with each period, for replay and for the export of readings.

A report or a proposal has the key `steps` only if phase steps have a part in it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from chargectl.controller.core.events import (
    BoardReport,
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
        return [_read(_from_version_1(e) if isinstance(e, list) else e, chargers) for e in entries]
    except (LookupError, TypeError, ValueError) as error:
        raise DamagedBlob(f"an event cannot be read: {error!r}") from None


def _write(event: Event) -> Entry:
    match event:
        case ReadingsHeard(readings):
            return {"event": "readings", "readings": [[r.sensor, r.joules, r.at] for r in readings]}
        case BoardReport(board, serial, states, failed, at, steps):
            return {
                "event": "report",
                "board": board,
                "serial": serial,
                "states": states,
                "failed": failed,
                "at": at,
            } | ({"steps": steps} if steps else {})
        case Conditions(stopped, connected, leader):
            return {"event": "conditions", "stopped": stopped, "connected": connected, "leader": leader}
        case Hold(charger, on, until):
            return {"event": "hold", "charger": charger, "on": on, "until": until}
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
        "by": proposal.by,
        "probe_for": proposal.probe_for,
        "script": {"row": proposal.script_row} if proposal.grounds is Grounds.SCRIPT else None,
        "trouble": proposal.trouble and {"error": proposal.trouble.error},
    } | ({} if proposal.steps is None else {"steps": proposal.steps.tolist()})


def _read(entry: Entry, chargers: int) -> Event:
    match entry["event"]:
        case "readings":
            return ReadingsHeard([Reading(sensor, joules, at) for sensor, joules, at in entry["readings"]])
        case "report":
            board, serial, steps = entry["board"], entry["serial"], entry.get("steps", ())
            return BoardReport(board, serial, entry["states"], entry["failed"], entry["at"], steps)
        case "conditions":
            return Conditions(entry["stopped"], entry["connected"], entry["leader"])
        case "hold":
            return Hold(entry["charger"], entry["on"], entry["until"])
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


def _from_version_1(call: list[Any]) -> Entry:
    """Version 1 stored a method's name and its arguments."""
    match call:
        case ["hear", readings]:
            return {"event": "readings", "readings": readings}
        case ["report", board, serial, states, failed, at]:
            return {
                "event": "report",
                "board": board,
                "serial": serial,
                "states": states,
                "failed": failed,
                "at": at,
            }
        case ["set_flags", stopped, connected, leader]:
            return {"event": "conditions", "stopped": stopped, "connected": connected, "leader": leader}
        case ["hold", charger, on, until]:
            return {"event": "hold", "charger": charger, "on": on, "until": until}
        case ["situation", boundary]:
            return {"event": "planning", "boundary": boundary}
        case ["decide", at, None]:
            return {"event": "period", "at": at, "proposal": None}
        case ["decide", at, [on, by, probe_for, stood_in]]:
            trouble = {"error": "was late or raised"} if stood_in else None
            return {
                "event": "period",
                "at": at,
                "proposal": {"on": on, "by": by, "probe_for": probe_for, "script": None, "trouble": trouble},
            }
        case ["step", at]:
            return {"event": "tick", "at": at}
        case ["interrupt", at]:
            return {"event": "lapse", "since": at, "at": at}
    raise ValueError(call[:1])

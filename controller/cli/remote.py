"""Reaching the daemon, and what can be done without it. Nothing heavy is imported until it is needed."""

import getpass
from contextlib import suppress
from pathlib import Path
from typing import Any

from chargectl.config.errors import Fault, InputError
from chargectl.controller.storage.locator import StateLocator, leave_note
from chargectl.controller.storage.lock import is_claimed
from chargectl.controller.storage.stops import Stops
from chargectl.drivers.control import Message, NoAnswer, ask

FROZEN = "The daemon does not answer; it may be frozen. ctl stop still switches everything off."


def who(command: str) -> str:
    with suppress(OSError, KeyError):
        return f"ctl {command} ({getpass.getuser()})"
    return f"ctl {command}"


def closed_to_us(found: StateLocator) -> str:
    return f"{found.folder} is closed to this user. Join the daemon's group, or use sudo."


def ask_daemon(found: StateLocator, request: Message) -> Message | None:
    """The active daemon's answer, else a standby's, else None."""
    try:
        answer = next(iter(ask(found.folder, request)), None)
    except NoAnswer:
        raise Fault(FROZEN) from None
    except PermissionError:
        raise Fault(closed_to_us(found)) from None
    if answer and "error" in answer:
        raise InputError(answer["error"])
    return answer


def last_status(found: StateLocator) -> Any:
    """That of the last period, from Redis or else the record. None if there has been none."""
    from chargectl.controller.storage.blobs import unpack_json
    from chargectl.controller.storage.record import RecordReader

    if found.redis_url:
        from chargectl.controller.storage.shared import Shared

        if blob := Shared.at(found.redis_url, found.name).live("status"):
            return unpack_json(blob)
    return RecordReader(found.folder).period()


def share_stops(found: StateLocator, stops: Stops) -> str | None:
    """Merge the stops with Redis, if there is one. Returns what went wrong."""
    if not found.redis_url:
        return None
    from chargectl.controller.storage.shared import REDIS_ERRORS, Shared

    try:
        Shared.at(found.redis_url, found.name).merge_stops(stops)
    except (*REDIS_ERRORS, InputError) as error:
        return f"Redis was not told ({error}). Daemons on this state folder see it anyway, and pass it on."
    return None


def switch_boards_off(found: StateLocator) -> dict[str, str | None]:
    """Directly, and past any lock on a port. Returns why each board may still be on, or None if it is off."""
    from chargectl.controller.storage.rescue import wirings_to_switch_off
    from chargectl.drivers.relays.bank import switch_off

    wirings, unreadable = wirings_to_switch_off(found)
    faults = {board: off.reason for board, off in switch_off(wirings, force=True).items()} | unreadable
    if found.note.get("in_use") and not any(faults.values()) and not is_claimed(found.folder):
        leave_note(found.config, found.folder, wirings, in_use=False)
    return faults


def locked_ports(found: StateLocator) -> list[str]:
    from chargectl.controller.storage.rescue import wirings_to_switch_off

    ports = {wiring.board.port or "" for wiring in wirings_to_switch_off(found)[0]}
    return sorted(port for port in ports if is_claimed(Path(port)))

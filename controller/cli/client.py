"""Reaching the daemon, or else its stored status. Nothing heavy is imported until it is needed."""

import getpass
from contextlib import suppress
from typing import Any

from chargectl.config.document import EMULATED_COPY
from chargectl.config.errors import Fault, InputError
from chargectl.controller.cli.output import warn
from chargectl.controller.shutoff.state_locator import StateLocator
from chargectl.drivers.control import PATIENCE_S, Message, NoAnswer, ask, closed_to_us

FROZEN = "The daemon does not answer; it may be frozen. ctl stop still switches everything off."


def who(command: str) -> str:
    with suppress(OSError, KeyError):
        return f"ctl {command} ({getpass.getuser()})"
    return f"ctl {command}"


def ask_daemons(found: StateLocator, request: Message, timeout_s: float = PATIENCE_S) -> list[Message]:
    """The answer of each daemon on this state folder, the active one's first."""
    try:
        return ask(found.folder, request, timeout_s)
    except NoAnswer:
        raise Fault(FROZEN) from None
    except PermissionError:
        raise Fault(closed_to_us(found.folder)) from None


def ask_daemon(found: StateLocator, request: Message) -> Message | None:
    """The active daemon's answer, else a standby's, else None."""
    answer = next(iter(ask_daemons(found, request)), None)
    if answer and "error" in answer:
        raise (Fault if answer.get("fault") else InputError)(answer["error"])
    emulated = found.config.with_name(EMULATED_COPY)
    if answer is None and emulated != found.config and emulated.exists():
        warn(f"this is about {found.config}. If you mean the bench of ctl sim serve, add: -c {emulated}")
    return answer


def last_status(found: StateLocator) -> Any:
    """The status of the last period, from Redis or else the record. None if there has been none."""
    from chargectl.controller.storage.blobs import DamagedBlob, unpack_json
    from chargectl.controller.storage.record_reader import RecordReader

    with suppress(InputError, DamagedBlob):  # an operator may not have Redis's password
        if (shared := found.redis()) and (blob := shared.live("status")):
            return unpack_json(blob)
    return RecordReader(found.folder).period()

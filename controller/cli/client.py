"""Reaching the daemon, or else its stored status. Nothing heavy is imported until it is needed."""

import getpass
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from chargectl.config.document import EMULATED_COPY
from chargectl.config.errors import Fault, InputError
from chargectl.controller.cli.output import warn
from chargectl.drivers.control import PATIENCE_S, Daemon, Message, NoAnswer, file_keys, find

if TYPE_CHECKING:
    from chargectl.controller.shutoff.bench import Bench

FROZEN = "The daemon does not answer; it may be frozen. ctl stop still switches everything off."


def who(command: str) -> str:
    with suppress(OSError, KeyError):
        return f"ctl {command} ({getpass.getuser()})"
    return f"ctl {command}"


def bench_of(config: Path) -> "Bench":
    from chargectl.controller.shutoff.bench import Bench

    return Bench.of(config)


def daemons_of(config: Path) -> list[Daemon]:
    """Those that run on this file, or else on its boards. The active one comes before any standby."""
    daemons = find(file_keys(config)) or find(bench_of(config).keys)
    if len(daemons) > 1:
        daemons.sort(key=lambda daemon: (ask(daemon, {"command": "ping"}) or {}).get("standby", True))
    return daemons


def ask(daemon: Daemon, request: Message, timeout_s: float = PATIENCE_S) -> Message | None:
    """None if it has just ended."""
    try:
        return daemon.ask(request, timeout_s)
    except NoAnswer:
        raise Fault(FROZEN) from None


def ask_daemon(config: Path, request: Message) -> Message | None:
    """The active daemon's answer, else a standby's, else None."""
    answer = next(filter(None, (ask(daemon, request) for daemon in daemons_of(config))), None)
    if answer and "error" in answer:
        raise (Fault if answer.get("fault") else InputError)(answer["error"])
    emulated = config.with_name(EMULATED_COPY)
    if answer is None and emulated != config and emulated.exists():
        warn(f"this is about {config}. If you mean the bench of ctl sim serve, add: -c {emulated}")
    return answer


def last_status(bench: "Bench") -> Any:
    """The status of the last period, from Redis or else the record. None if there has been none."""
    from chargectl.controller.storage.blobs import DamagedBlob, unpack_json
    from chargectl.controller.storage.record_reader import RecordReader

    with suppress(InputError, DamagedBlob):  # an operator may not have Redis's password
        if (shared := bench.redis()) and (blob := shared.live("status")):
            return unpack_json(blob)
    return RecordReader(bench.record).period()

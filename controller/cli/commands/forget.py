from dataclasses import replace
from typing import Annotated

import typer

from chargectl.config.errors import Fault, InputError, suggest
from chargectl.controller.cli.client import ask_daemon, who
from chargectl.controller.cli.options import DEFAULT_CONFIG, Config, Json
from chargectl.controller.cli.output import report
from chargectl.controller.shutoff.state_locator import StateLocator
from chargectl.controller.shutoff.wiring_note import leave_note


def command(
    board: Annotated[str, typer.Argument(metavar="BOARD", help="As the fault names it.")],
    config: Config = DEFAULT_CONFIG,
    as_json: Json = False,
) -> None:
    """Drop a board that is gone for good.

    A board that may have been left on is still switched off after it has left the testbed file, and is a
    fault while that fails. Make sure that its chargers have no power, since this switches nothing.

    \b
    Example:
      ctl forget old-rack
    """
    found = StateLocator.of(config)
    if ask_daemon(found, {"command": "forget", "board": board, "by": who("forget")}) is None:
        if found.note_problem:
            raise found.note_problem
        note = found.note
        ids = (
            [*(noted.id for noted in note.boards), *(relay.board for relay in note.polarities)]
            if note
            else []
        )
        if not note or board not in ids:
            raise InputError(f'The last run had no board "{board}". {suggest(board, dict.fromkeys(ids))}')
        kept = tuple(noted for noted in note.boards if noted.id != board)
        polarities = {relay: flag for relay, flag in note.polarities.items() if relay.board != board}
        if error := leave_note(config, replace(note, boards=kept, polarities=polarities)):
            raise Fault(f"The note cannot be written ({error}). Check the state folder and the disk.")
    report(as_json, {"forgotten": board}, [f'What earlier runs knew of board "{board}" is forgotten.'])

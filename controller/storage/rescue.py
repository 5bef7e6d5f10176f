"""Which boards `ctl off` switches: those of the file, whatever else is wrong with it, and of the last run."""

from contextlib import suppress
from typing import Any

from chargectl.config.boards import Board, Wiring
from chargectl.config.errors import InputError
from chargectl.config.folders import anchored
from chargectl.controller.storage.locator import StateLocator
from chargectl.drivers.relays.registry import board_flaws, bus_of


def wirings_to_switch_off(found: StateLocator) -> tuple[list[Wiring], dict[str, str]]:
    """The boards, and a problem for each that neither the file nor the daemon's note describes."""
    noted: list[Wiring] = []
    with suppress(ValueError, LookupError, TypeError):
        noted = [
            Wiring(Board.model_validate(b["board"]), tuple(b["inverted"]))
            for b in found.note.get("boards", [])
        ]
    wirings, unread = _from_file(found)
    if found.note.get("in_use"):  # the file may have been changed since those boards were switched on
        wirings = _merged(noted, wirings)
    elif unread or found.problem or not wirings:
        wirings = _merged(wirings, noted)
    known = {wiring.board.id for wiring in noted}
    problems = {
        name: f"its settings in {found.config} are wrong. See: ctl check"
        for name in unread
        if name not in known
    }
    return [wiring for wiring in wirings if wiring.board.driver != "sim"], problems


def _merged(first: list[Wiring], second: list[Wiring]) -> list[Wiring]:
    places, ids = {(bus_of(w.board), w.board.unit) for w in first}, {w.board.id for w in first}
    return first + [
        Wiring(w.board.model_copy(update={"id": f"{w.board.id} on {w.board.port}"}), w.inverted)
        if w.board.id in ids
        else w
        for w in second
        if (bus_of(w.board), w.board.unit) not in places
    ]


def _from_file(found: StateLocator) -> tuple[list[Wiring], list[str]]:
    wirings, unread = list[Wiring](), []
    for number, entry in enumerate(_entries(found.data.get("boards")), 1):
        try:
            if isinstance(entry.get("port"), str):
                entry = entry | {"port": anchored(found.config.absolute().parent, entry["port"])}
            board = Board.model_validate(entry)
            marked = [c for c in _chargers(found) if str(c.get("board")) == board.id and "inverted" in c]
            if any(board_flaws([board])) or any(type(c["inverted"]) is not bool for c in marked):
                raise ValueError
            wirings = _merged(wirings, [Wiring.of(board, {c["channel"]: c["inverted"] for c in marked})])
        except (ValueError, LookupError, TypeError, InputError):
            unread.append(str(entry.get("id", number)))
    return wirings, unread


def _chargers(found: StateLocator) -> list[dict[str, Any]]:
    chargers = _entries(found.data.get("chargers"))
    if table := found.data.get("charger_table"):
        from chargectl.config.layout import read_entries
        from chargectl.config.schema import Charger, TableFile

        chargers += [
            row for _, row in read_entries(TableFile.model_validate(table), found.config.parent, Charger)
        ]
    return chargers


def _entries(value: object) -> list[dict[str, Any]]:
    return [entry for entry in value if isinstance(entry, dict)] if isinstance(value, list) else []

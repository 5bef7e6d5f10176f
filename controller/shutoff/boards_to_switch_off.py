"""Which boards to switch off: those of the file, whatever else is wrong with it, and of the last run."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from difflib import get_close_matches
from typing import Any, NamedTuple

from chargectl.config.boards import Wiring, board_in_file, channel_list
from chargectl.config.errors import InputError
from chargectl.controller.shutoff.polarity import with_former_chargers
from chargectl.controller.shutoff.state_locator import StateLocator
from chargectl.controller.shutoff.wiring_note import NotedBoard, WiringNote
from chargectl.drivers.relays.registry import board_flaws, bus_of

_BAD_SETTINGS = (ValueError, LookupError, TypeError, InputError)  # what unchecked settings can raise
_LONGEST_ID = 128  # as in a testbed file
# A key this like "inverted" is taken for a misspelling of it. "invert" and "is_inverted" are; no real key is.
_LEAST_LIKENESS = 0.7


def place_of(wiring: Wiring) -> tuple[str, int]:
    """What makes a board the same one, under whichever id."""
    return bus_of(wiring.board), wiring.board.unit


class ToSwitchOff(NamedTuple):
    wirings: list[Wiring]
    problems: dict[str, str]  # for each board that neither the file nor the daemon's note describes
    removed: set[str]  # the boards, in `wirings` or in `problems`, that have surely left the file


def wirings_to_switch_off(found: StateLocator) -> ToSwitchOff:
    noted, lost = noted_wirings(found.note)
    in_file, unread = _from_file(found)
    in_file = with_noted_state(found.note, in_file)
    # We never run a program that another user's note names, but that loses nothing if the file names it too.
    for board in found.note.boards if found.note else ():
        if board.foreign and any(_same(board, wiring) for wiring in in_file):
            lost.pop(board.id, None)
    silent = {place_of(wiring) for wiring in in_file if wiring.board.status == "silent"}
    # The file may have been changed since those were switched on, so the note's account of them comes first.
    wirings = _merged(noted_wirings(found.note, only_on=True)[0], in_file)
    file_is_whole = in_file and not unread
    # A board that the file fails to describe may still be in the note.
    if not file_is_whole:
        wirings = _merged(wirings, noted)
    wirings = [_with_filed_steps(wiring, in_file) for wiring in wirings]
    known = {wiring.board.id for wiring in noted}
    wrong = f"its settings in {found.config} are wrong. See: ctl check"
    problems = {name: wrong for name in unread if name not in known} | lost
    # If the file now says that a board has no read-back, that overrides the note.
    wirings = [_with(wiring, status="silent") if place_of(wiring) in silent else wiring for wiring in wirings]
    removed = {wiring.board.id for wiring in wirings if place_of(wiring) not in map(place_of, in_file)}
    removed = removed | lost.keys() if file_is_whole else set()
    real = [replace(w, in_file=w.board.id not in removed) for w in wirings if w.board.driver != "sim"]
    return ToSwitchOff(real, problems, removed)


def noted_wirings(note: WiringNote | None, only_on: bool = False) -> tuple[list[Wiring], dict[str, str]]:
    """The note's boards, and a problem for each that may be on and cannot be driven any more."""
    wirings, lost = list[Wiring](), dict[str, str]()
    for board in note.boards if note else ():
        try:
            wiring = board.wiring()
            if flaw := next(board_flaws([wiring.board]), None):
                raise ValueError(flaw.text)
        except _BAD_SETTINGS as error:
            if board.may_be_on:
                lost[board.id] = f"the last run's settings for it cannot be used ({error})"
        else:
            if wiring.board.driver != "sim" and (board.may_be_on or not only_on):
                wirings.append(wiring)
    return wirings, lost


def with_noted_state(note: WiringNote | None, wirings: Sequence[Wiring]) -> list[Wiring]:
    """These wirings, with what the note knows of each board and the file does not say."""
    earlier = {place_of(old): old for board in (note.boards if note else ()) if (old := board.described())}
    known = []
    for wiring in with_former_chargers(note, wirings):
        if old := earlier.get(place_of(wiring)):
            read_back = old.read_back and old.board.driver == wiring.board.driver
            wiring = replace(wiring, read_back=read_back, may_be_on=old.may_be_on)
        known.append(wiring)
    return known


def left_behind(note: WiringNote | None, wirings: Sequence[Wiring]) -> list[Wiring]:
    """What the last run may have left on, and these wirings do not reach."""
    present, ids = {place_of(wiring): wiring for wiring in wirings}, {wiring.board.id for wiring in wirings}
    left = []
    for old in noted_wirings(note, only_on=True)[0]:
        if (new := present.get(place_of(old))) is None:
            left.append(named_by_port(old) if old.board.id in ids else old)
        elif new.board.driver == old.board.driver and new.board.channels < old.board.channels:
            name = f"{new.board.id} with {old.board.channels} channels"[:_LONGEST_ID]
            inverted = new.inverted + old.inverted[new.board.channels :]
            left.append(replace(_with(new, id=name, channels=old.board.channels), inverted=inverted))
    return [replace(wiring, in_file=False) for wiring in left]


def _same(noted: NotedBoard, wiring: Wiring) -> bool:
    own = noted.described()
    return bool(
        own and (own.board.model_dump(), own.inverted) == (wiring.board.model_dump(), wiring.inverted)
    )


def _with(wiring: Wiring, **settings: object) -> Wiring:
    return replace(wiring, board=wiring.board.model_copy(update=settings))


def _with_filed_steps(wiring: Wiring, in_file: list[Wiring]) -> Wiring:
    """A note of release 0.2 does not say which relays hold phase steps."""
    for filed in in_file:
        if filed.step_relays and not wiring.step_relays and place_of(filed) == place_of(wiring):
            return replace(wiring, step_relays=filed.step_relays, steps_for_others=filed.steps_for_others)
    return wiring


def named_by_port(wiring: Wiring) -> Wiring:
    board = wiring.board
    where = board.port or board.topic or f"another {board.driver}"
    return _with(wiring, id=f"{board.id} on {where}"[:_LONGEST_ID].strip())


def _merged(first: list[Wiring], second: list[Wiring]) -> list[Wiring]:
    places, ids = set(map(place_of, first)), {wiring.board.id for wiring in first}
    return first + [named_by_port(w) if w.board.id in ids else w for w in second if place_of(w) not in places]


def _from_file(found: StateLocator) -> tuple[list[Wiring], list[str]]:
    """The boards, and the names of those that are described wrongly."""
    wirings, unread = list[Wiring](), list[str]()
    entries = _entries(found.data.get("boards"))
    names = [str(entry.get("id", number)) for number, entry in enumerate(entries, 1)]
    try:
        chargers = _chargers(found)
    except _BAD_SETTINGS:  # any channel may be inverted, so no board can be switched by the file
        return [], names
    if any(_marks_a_relay(charger) and str(charger.get("board")) not in names for charger in chargers):
        return [], names
    for name, entry in zip(names, entries, strict=True):
        try:
            wirings = _merged(wirings, [_wiring(found, entry, chargers)])
        except _BAD_SETTINGS:
            unread.append(name)
    return wirings, unread


def _wiring(found: StateLocator, entry: dict[str, Any], chargers: list[dict[str, Any]]) -> Wiring:
    board = board_in_file(entry, found.data, found.config.absolute().parent)
    marked = [c for c in chargers if str(c.get("board")) == board.id and _marks_a_relay(c)]
    is_plain = (type(c["inverted"]) is bool and c["channel"] in range(1, board.channels + 1) for c in marked)
    if any(board_flaws([board])) or not all(is_plain):
        raise ValueError
    channels = [c.get("channel") for c in chargers if str(c.get("board")) == board.id]
    wired = [channel for channel in range(1, board.channels + 1) if channel in channels]
    wiring = Wiring.of(board, {c["channel"]: c["inverted"] for c in marked}, wired)
    return _with_step_relays(wiring, chargers) if any("phase_channels" in c for c in chargers) else wiring


def _marks_a_relay(charger: dict[str, Any]) -> bool:
    """Whether a wired charger has the key `inverted`, however it is spelt.

    If a misspelt one were passed over, the off that we send would give that charger power.
    """
    is_wired = "board" in charger or "channel" in charger
    return is_wired and bool(get_close_matches("inverted", charger, cutoff=_LEAST_LIKENESS))


def _with_step_relays(wiring: Wiring, chargers: list[dict[str, Any]]) -> Wiring:
    """Mark the relays that hold phase steps, which go off after the chargers.

    A channel that the file gives both to a step and to a charger is taken for the charger's.
    """
    board, channels, for_others = wiring.board.id, set[int](), False
    for charger in chargers:
        if str(charger.get("phase_board", charger.get("board"))) == board:
            for_others |= str(charger.get("board")) != board
            with suppress(ValueError):
                channels.update(channel_list(charger.get("phase_channels")) or ())
    coils = frozenset(channel - 1 for channel in channels) - wiring.wired
    return replace(wiring, step_relays=coils, steps_for_others=for_others)


def _chargers(found: StateLocator) -> list[dict[str, Any]]:
    chargers = _entries(found.data.get("chargers"))
    if table := found.data.get("charger_table"):
        from chargectl.config.table_settings import TableSettings
        from chargectl.config.tables.layout import read_wiring

        chargers += read_wiring(TableSettings.model_validate(table), found.config.parent)
    return chargers


def _entries(value: object) -> list[dict[str, Any]]:
    return [entry for entry in value if isinstance(entry, dict)] if isinstance(value, list) else []

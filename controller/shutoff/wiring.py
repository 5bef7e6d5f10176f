"""The stored wiring: what earlier runs knew of a bench's boards, and the testbed file does not say.

The file decides for every board and charger that it has. This adds the boards that have left it and may be
on, and the polarity of relays whose chargers have left it, since deleting a charger does not unwire it.
"""

import os
import threading
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

from chargectl.config.boards import Board, Wiring
from chargectl.config.errors import Fault, InputError, suggest
from chargectl.config.relay_identity import Location
from chargectl.controller.storage.documents import SavedFields
from chargectl.controller.storage.files import write_synced
from chargectl.drivers.relays.reports import OffOutcome

if TYPE_CHECKING:
    from chargectl.controller.shutoff.bench import Bench

_LONGEST_ID = 128  # as in a testbed file


class StoredBoard(SavedFields):
    """The fields of a `Wiring` that an off needs."""

    board: Board
    inverted: tuple[bool, ...]
    polarities: Mapping[str, bool]
    step_relays: frozenset[int]
    steps_for_others: bool
    in_file: bool
    read_back: bool
    may_be_on: bool
    kept_coming_on_at: int
    foreign: bool


class StoredWiring(SavedFields):
    version: Literal[4]
    files: list[str]  # the names of the testbed files that have driven this bench, the first first
    name: str
    record: str
    uses_redis: bool
    locations: list[Location]  # of the boards in the last of those files
    boards: list[StoredBoard]


class WiringStore:
    def __init__(self, bench: "Bench") -> None:
        self._bench, self._path = bench, bench.wiring_file
        self.boards: dict[str, Wiring] = {}  # by id: the file's, and then those that it has lost
        self.disagreements: list[str] = []
        self.problem: str | None = None  # why it could not be read
        self.error: OSError | None = None  # why it could not be written
        self._written: object = None
        self._lock = threading.RLock()
        try:
            stored = StoredWiring.model_validate_json(self._path.read_bytes()).boards
            self.take_up([Wiring(**dict(each)) for each in stored], self._path.stat().st_uid)
        except FileNotFoundError:
            self.take_up([], 0)
        except (OSError, ValueError):
            self.take_up([], 0)
            self.problem = (
                f"{self._path}, the wiring of the last run, cannot be read, so any board that has left the "
                "testbed file MAY STILL BE ON. Check those by hand, then delete that file."
            )

    def take_up(self, stored: list[Wiring], owner: int = 0) -> None:
        """Lay the bench's present file over these boards. `owner` is the user who had stored them."""
        trusted = {0, os.geteuid()}
        with suppress(OSError):
            trusted.add(self._bench.config.stat().st_uid)
        stored = [replace(old, foreign=old.foreign or owner not in trusted) for old in stored]
        if not (testbed := self._bench.testbed):
            self.boards = {old.board.id: old for old in stored}
            return
        filed = {new.board.place: new for new in testbed.wirings() if new.board.driver != "sim"}
        at_place = {old.board.place: old for old in sorted(stored, key=lambda old: old.in_file)}
        moved = {old.board.id: old for place, old in at_place.items() if old.in_file and place not in filed}
        boards, self.disagreements = dict[str, Wiring](), []
        for place, new in filed.items():
            old = at_place.get(place) or moved.get(new.board.id)
            boards[new.board.id] = _remembering(new, old) if old else new
            self.disagreements += _disagreements(new, old) if old else ()
        for old in stored:
            if lost := _lost_part(old, filed.get(old.board.place), has_moved=old.board.id in boards):
                is_taken = lost.board.id in (*boards, *(board.id for board in testbed.boards))
                name = f"{lost.board.id} on {lost.board.address}" if is_taken else lost.board.id
                boards[name[:_LONGEST_ID].strip()] = _with(lost, id=name[:_LONGEST_ID].strip())
        with self._lock:
            self.boards = boards

    def to_switch_off(self) -> list[Wiring]:
        return [wiring for wiring in self.boards.values() if wiring.in_file or wiring.may_be_on]

    def lost(self) -> list[Wiring]:
        """The boards that have left the file, and may be on."""
        return [wiring for wiring in self.to_switch_off() if not wiring.in_file]

    def cautions(self) -> Iterator[str]:
        """A warning for each relay that keeps a remembered polarity against what the file implies."""
        for filed in self._bench.testbed.wirings() if self._bench.testbed else ():
            name = filed.board.id
            for channel, inverted in enumerate(self.boards.get(name, filed).inverted):
                if inverted != filed.inverted[channel]:
                    coil = "energised" if inverted else "released"
                    yield (
                        f'channel {channel + 1} of board "{name}" once had a charger that is off while the '
                        f"coil is {coil}, so it is kept {coil}. If that charger is unwired, or this is "
                        f'another board, end the daemon and run: ctl forget "{name}"'
                    )

    def note(self, board: str, **facts: Any) -> None:
        with self._lock:
            wiring = self.boards.get(board)
            if wiring and any(getattr(wiring, key) != value for key, value in facts.items()):
                self.boards = self.boards | {board: replace(wiring, **facts)}

    def note_offs(self, outcomes: Mapping[str, OffOutcome]) -> None:
        for board, outcome in outcomes.items():
            if not outcome.failed:
                self.note(board, may_be_on=False, read_back=outcome.state == "confirmed")

    def forget(self, board: str) -> None:
        """Drop all that earlier runs knew of a board."""
        with self._lock:
            if board not in self.boards:
                raise InputError(f'The last run had no board "{board}". {suggest(board, self.boards)}')
            self.boards = {name: wiring for name, wiring in self.boards.items() if name != board}
            self.save()
        if self.error:
            raise Fault(f"{self._path} cannot be written ({self.error.strerror}). Check its folder and disk.")

    def save(self) -> None:
        """Write it, unless the file is still as we left it and nothing has changed."""
        bench = self._bench
        with self._lock:
            with suppress(OSError):
                if self._written == (self.boards, bench.testbed, self._path.stat().st_mtime_ns):
                    return
            stored = StoredWiring(
                version=4,
                files=list(dict.fromkeys([*bench.stored.get("files", ()), bench.config.name])),
                name=bench.name,
                record=str(bench.record),
                uses_redis=bench.uses_redis,
                locations=bench.locations,
                boards=[StoredBoard.model_validate(w, from_attributes=True) for w in self.boards.values()],
            )
            try:
                write_synced(self._path, stored.model_dump_json())
                self._written, self.error = (self.boards, bench.testbed, self._path.stat().st_mtime_ns), None
            except OSError as error:
                self.error = error


def _with(wiring: Wiring, **settings: object) -> Wiring:
    return replace(wiring, board=wiring.board.model_copy(update=settings))


def _remembering(new: Wiring, old: Wiring) -> Wiring:
    names = list(map(new.board.channel_name, range(new.board.channels)))
    in_use = {names[channel] for channel in new.step_relays} | new.polarities.keys()
    unused = {name: inverted for name, inverted in old.polarities.items() if name not in in_use}
    inverted = tuple(unused.get(name, flag) for name, flag in zip(names, new.inverted, strict=True))
    new = replace(new, inverted=inverted, polarities={**unused, **new.polarities})
    if old.board.place != new.board.place:
        return new
    read_back = old.read_back and old.board.driver == new.board.driver
    return replace(new, read_back=read_back, may_be_on=old.may_be_on, kept_coming_on_at=old.kept_coming_on_at)


def _disagreements(new: Wiring, old: Wiring) -> Iterator[str]:
    if flipped := [name for name, flag in new.polarities.items() if old.polarities.get(name, flag) != flag]:
        yield (
            "The testbed file and the last run disagree on which way is off for channel "
            f'{", ".join(flipped)} of board "{new.board.id}", so a charger MAY BE ON. A daemon goes by the '
            "file that it has loaded, and all else by the file as it is. "
            "Look at the chargers, and check `inverted` and `port`."
        )


def _lost_part(old: Wiring, new: Wiring | None, *, has_moved: bool) -> Wiring | None:
    """What must be kept of a stored board, beside `new`, which the file now has in its place."""
    if new is None:
        is_needed = old.may_be_on or (old.polarities and not has_moved)
        return replace(old, in_file=False) if is_needed else None
    if old.may_be_on and new.board.driver == old.board.driver and new.board.channels < old.board.channels:
        whole = _with(
            new, id=f"{new.board.id} with {old.board.channels} channels", channels=old.board.channels
        )
        inverted = _remembering(new, old).inverted + old.inverted[new.board.channels :]
        return replace(whole, inverted=inverted, in_file=False, may_be_on=True)
    return None

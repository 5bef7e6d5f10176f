"""Taking over, once, the stops, hold-offs, restraints and wiring that releases up to 0.3 stored.

They kept them in the state folder, which by default went by the bench's name, and kept spare copies by a
checksum of the testbed file's path. Nothing of theirs is changed, since another bench may share it.
"""

import json
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from chargectl.config.boards import Board, Wiring
from chargectl.config.errors import InputError, printable
from chargectl.config.folders import service_folder, spare_folder, user_folder
from chargectl.config.relay_identity import place_of
from chargectl.controller.storage.blobs import DamagedBlob, unpack_json
from chargectl.controller.storage.files import checksum, make_folder, write_synced
from chargectl.drivers.control import file_keys

if TYPE_CHECKING:
    from chargectl.controller.shutoff.bench import Bench
    from chargectl.controller.shutoff.inhibits import Inhibits
    from chargectl.controller.storage.redis_state import RedisState

_DAMAGE = (OSError, ValueError, LookupError, TypeError, AttributeError, DamagedBlob)


def migrate(bench: "Bench") -> None:
    config, root = bench.config, user_folder(bench.config)
    given = bench.testbed and bench.testbed.store.dir
    named = Path(given or service_folder(config) or root / bench.name)
    if os.path.lexists(done := bench.folder / f"{bench.id}.migrated-{checksum(str(root))}"):
        return
    sums = [checksum(path) for path in file_keys(config)]
    found = [path for home in (named, root) for path in _glob(home, "wiring-*.json")]
    found += [path for each in sums for path in _glob(config.absolute().parent, f"*/wiring-{each}.json")]
    notes = dict(_notes(found))
    ours = [path for path, note in notes.items() if path.stem[-8:] in sums or _shares_a_board(note, bench)]
    in_named = [path for path in notes if path.parent == named]
    folders = [spare_folder(config) / each for each in sums]
    folders += [named] if not in_named or set(in_named) & set(ours) else []
    folders += [Path(notes[ours[-1]]["folder"])] if ours else []
    if not (folders := [folder for folder in dict.fromkeys(folders) if os.path.isdir(folder)]) and not ours:  # noqa: PTH112
        return

    stops = {path.name[5:]: path for folder in folders for path in _glob(folder, "stop-*")}
    released = {path.name[9:] for folder in folders for path in _glob(folder, "released-*")}
    for token in stops.keys() - released:
        text = ""
        with suppress(OSError):
            text = stops[token].read_text("utf-8", "replace")
        _add_stop(bench.inhibits, token, text, _owner(bench))
    with suppress(OSError, InputError):  # Whatever fails is tried again by the next command.
        # The record goes to the bench that ran on it last.
        if (
            in_named[-1:]
            and in_named[-1] in ours
            and named.parent == root
            and not bench.default_record.exists()
        ):
            link, bench.default_record = bench.default_record, named
            make_folder(link.parent)
            link.symlink_to(named)
            bench.default_record = link
        if ours and not bench.stored:
            _take_wiring(bench, ours[-1], notes[ours[-1]])
        for folder in folders:
            _take_restraints(bench, folder)
        bench.inhibits.save()
        if not (bench.inhibits.unsaved or bench.wiring.error or bench.problem):
            write_synced(done)


def migrate_redis(redis: "RedisState", inhibits: "Inhibits") -> None:
    """The same ids come out on every host, so whatever has been ended stays so."""
    for token, text in redis.client.hgetall(redis.prefix + "stops").items():
        if not redis.client.sismember(redis.prefix + "released", token):
            _add_stop(inhibits, token.decode(errors="replace"), text.decode(errors="replace"), redis.prefix)
    with suppress(*_DAMAGE):
        _add_holds(inhibits, unpack_json(redis.client.get(redis.prefix + "restraints")), redis.prefix)


def _owner(bench: "Bench") -> str:
    """It goes into the ids, so that benches which shared a folder part, and copies in Redis do not."""
    return f"chargectl:{bench.name}:" if bench.uses_redis else bench.inhibits.bench


def _glob(folder: Path, pattern: str) -> list[Path]:
    with suppress(OSError):
        return list(folder.glob(pattern))
    return []


def _notes(paths: list[Path]) -> Iterator[tuple[Path, dict[str, Any]]]:
    """The oldest first. Each note's `boards` come as wirings."""
    for path in sorted(paths, key=lambda path: path.lstat().st_mtime):
        with suppress(*_DAMAGE):
            note = json.loads(path.read_bytes())
            yield path, {"folder": str(note["folder"]), "boards": [_wiring(b, note) for b in note["boards"]]}


def _wiring(entry: dict[str, Any], note: dict[str, Any]) -> Wiring:
    """Before version 3 a note shows a charger only where its polarity differs from its board's."""
    board, inverted = Board.model_validate(entry["board"]), tuple(entry["inverted"])
    polarities = {board.channel_name(n): flag for n, flag in enumerate(inverted) if flag != board.inverted}
    polarities |= {relay[2]: flag for relay, flag in note.get("polarities", ()) if relay[3] == board.id}
    return Wiring(
        board,
        inverted,
        polarities=polarities,
        read_back=entry.get("read_back", False),
        may_be_on=entry.get("may_be_on", note["in_use"]),
        step_relays=frozenset(entry.get("step_relays", ())),
        steps_for_others=entry.get("steps_for_others", False),
        kept_coming_on_at=entry.get("kept_coming_on_at", 0),
    )


def _shares_a_board(note: dict[str, Any], bench: "Bench") -> bool:
    return not {wiring.board.place for wiring in note["boards"]}.isdisjoint(map(place_of, bench.locations))


def _take_wiring(bench: "Bench", path: Path, note: dict[str, Any]) -> None:
    boards = [wiring for wiring in note["boards"] if wiring.board.driver != "sim"]
    bench.stored = {"record": note["folder"], "locations": [wiring.board.location for wiring in boards]}
    bench.wiring.take_up(boards, path.lstat().st_uid)
    bench.wiring.save()


def _take_restraints(bench: "Bench", folder: Path) -> None:
    from chargectl.controller.storage.record_reader import RecordReader

    if blob := RecordReader(folder).live("restraints"):
        with suppress(DamagedBlob):
            _add_holds(bench.inhibits, saved := unpack_json(blob), _owner(bench))
            if not bench.restraints_file.exists():
                write_synced(bench.restraints_file, json.dumps(saved))


def _add_stop(inhibits: "Inhibits", token: str, text: str, owner: str) -> None:
    """A token starts with its Unix time, and its text reads "<who> at <when>"."""
    by, since = printable(text.rpartition(" at ")[0], 200) or "ctl stop", token.partition("-")[0][:10]
    fields = {"by_mqtt": by == "a message over MQTT", "since": int(since) if since.isdecimal() else 0}
    inhibits.add(inhibits.new("stop", by, id=f"{fields['since']}-{checksum(token + owner)}", **fields))


def _add_holds(inhibits: "Inhibits", saved: dict[str, Any], owner: str) -> None:
    for charger, left_s in saved.get("held_off_s", {}).items():
        at, relays = saved["at"], {charger: saved.get("relays", {}).get(charger)}
        times = {"boot": saved["boot"], "given_at": at, "saved_at": at, "ends_at": at + left_s}
        key = f"held-{checksum(f'{charger} {at} {owner}')}"
        inhibits.add(inhibits.new("hold", "an operator", id=key, relays=relays, **times).on_our_clock())

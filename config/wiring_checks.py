"""What can be wrong with the boards, and with what is wired to them. An off needs no other checks."""

from collections.abc import Iterator, Sequence

from chargectl.config import phase_steps
from chargectl.config.errors import Flaw, Place, suggest
from chargectl.config.schema import Testbed


def relay_flaws(testbed: Testbed) -> Iterator[Flaw]:
    yield from id_flaws("chargers", testbed.charger_ids)
    yield from repeats(("boards",), "id", [board.id for board in testbed.boards])
    yield from _channels(testbed)
    yield from phase_steps.flaws(testbed)


def wiring_flaws(testbed: Testbed) -> Iterator[Flaw]:
    """Missing wiring, which matters for switching but not for planning or simulation."""
    if not testbed.boards:
        yield Flaw(("boards",), "there is no board to switch. Add [[boards]], or try: ctl sim run")
        return
    for number, charger in enumerate(testbed.chargers):
        if charger.board is None:
            yield Flaw(("chargers", number, "board"), "is missing. Give the charger a board and a channel.")
    for number in phase_steps.unwired(testbed):
        text = "is missing. Give the relays that hold its phase step, or {phase_step} to its board's driver."
        yield Flaw(("chargers", number, "phase_channels"), text)


def id_flaws(key: str, ids: Sequence[str]) -> Iterator[Flaw]:
    if not ids:
        text = f"there are none. Add [[{key}]] entries, or a [{key[:-1]}_table]."
        yield Flaw((key,), text, of_placement=key == "chargers")
    yield from repeats((key,), "id", ids)


def repeats(where: Place, key: str, names: Sequence[str]) -> Iterator[Flaw]:
    first: dict[str, int] = {}
    for number, name in enumerate(names):
        if first.setdefault(name, number) != number:
            text = f'"{name}" is repeated: entry {first[name] + 1} has it too. Give each its own {key}.'
            yield Flaw((*where, number, key), text)


def _channels(testbed: Testbed) -> Iterator[Flaw]:
    boards = {board.id: board for board in testbed.boards}
    users: dict[tuple[str, int], str] = {}
    for number, charger in enumerate(testbed.chargers):
        at_board, at_channel = ("chargers", number, "board"), ("chargers", number, "channel")
        if charger.board is None:
            if charger.channel is not None:
                yield Flaw(at_board, "is missing. Name the board that the channel is on.")
        elif (board := boards.get(charger.board)) is None:
            yield Flaw(at_board, f'there is no board "{charger.board}". {suggest(charger.board, boards)}')
        elif charger.channel is None:
            yield Flaw(at_channel, "is missing. Give the relay's number, counting from 1.")
        elif charger.channel > board.channels:
            text = f'board "{board.id}" has only {board.channels} channels. Mend this, or its `channels`.'
            yield Flaw(at_channel, text)
        elif user := users.get((board.id, charger.channel)):
            text = f'"{user}" is already on channel {charger.channel} of "{board.id}". Use a free channel.'
            yield Flaw(at_channel, text)
        else:
            users[board.id, charger.channel] = charger.id
    for number, wiring in enumerate(testbed.wirings()):
        if wiring.board.lease_s and any(wiring.inverted):
            text = "with inverted wiring, the end of a lease would switch a charger on. Remove one of them."
            yield Flaw(("boards", number, "lease_s"), text)

"""How phase steps are switched, and what can be wrong with that."""

from collections.abc import Iterator

from chargectl.config.errors import Flaw, suggest
from chargectl.config.schema import Charger, Testbed


def flaws(testbed: Testbed) -> Iterator[Flaw]:
    boards = {board.id: board for board in testbed.boards}
    users = {(c.board, c.channel): f'"{c.id}"' for c in testbed.chargers}
    for number, charger in enumerate(testbed.chargers):
        here, own = ("chargers", number), boards.get(charger.board or "")
        at_board, at_channels = (*here, "phase_board"), (*here, "phase_channels")
        if charger.phase_channels is None:
            if charger.phase_board:
                yield Flaw(at_channels, "is missing. Give the relays on phase_board that hold the step.")
            elif _is_hot(charger) and own and own.sends_steps and not own.sends_steps_apart:
                text = f'needs a phase message or command on "{own.id}", apart from its on. Add one.'
                yield Flaw((*here, "phase_hot_switch"), text)
        elif charger.phase_steps == 1:
            yield Flaw((*here, "phase_steps"), "is missing. Say how many steps phase_channels choose among.")
        elif len(charger.phase_channels) != charger.step_bits:
            text = f"should list {charger.step_bits} for {charger.phase_steps} steps, the lowest bit first."
            yield Flaw(at_channels, text)
        elif charger.step_board is None:
            yield Flaw(at_board, "is missing. Name the board that phase_channels are on.")
        elif (board := boards.get(charger.step_board)) is None:
            if name := charger.phase_board:
                yield Flaw(at_board, f'there is no board "{name}". {suggest(name, boards)}')
        else:
            for channel in charger.phase_channels:
                if channel > board.channels:
                    text = f'board "{board.id}" has only {board.channels} channels, and no {channel}.'
                    yield Flaw(at_channels, f"{text} Mend this, or its `channels`.")
                elif user := users.get((board.id, channel)):
                    text = f'{user} is already on channel {channel} of "{board.id}". Use a free channel.'
                    yield Flaw(at_channels, text)
                users[board.id, channel] = f'the phase step of "{charger.id}"'


def unwired(testbed: Testbed) -> list[int]:
    """The chargers that have steps, and nothing that switches them."""
    sending = {board.id for board in testbed.boards if board.sends_steps or board.driver == "sim"}
    return [
        number
        for number, charger in enumerate(testbed.chargers)
        if charger.phase_steps > 1 and not charger.phase_channels and charger.board not in sending
    ]


def wired_on_sim_boards(testbed: Testbed) -> Testbed:
    """The testbed with channels added to each `sim` board for the phase steps of its chargers."""
    used = {board.id: board.channels for board in testbed.boards if board.driver == "sim"}
    if not (used and testbed.has_steps):
        return testbed
    chargers = list(testbed.chargers)
    for number, charger in enumerate(chargers):
        if charger.phase_steps > 1 and not charger.phase_channels and (board := charger.board or "") in used:
            channels = [used[board] + 1 + bit for bit in range(charger.step_bits)]
            chargers[number] = charger.model_copy(update={"phase_channels": channels})
            used[board] = channels[-1]
    boards = [b.model_copy(update={"channels": used[b.id]}) if b.id in used else b for b in testbed.boards]
    return testbed.model_copy(update={"boards": boards, "chargers": chargers})


def _is_hot(charger: Charger) -> bool:
    return charger.phase_hot_switch and charger.phase_steps > 1

"""Which relays are inverted, remembered after their chargers have left the file.

Deleting a charger from the file does not unwire it. If its relay were no longer driven as inverted, an off
would give it power.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from chargectl.config.boards import Wiring
from chargectl.config.relay_identity import RelayFinder, RelayIdentity
from chargectl.controller.shutoff.wiring_note import WiringNote

Polarities = dict[RelayIdentity, bool]  # whether each relay that has had a charger is inverted


def with_former_chargers(note: WiringNote | None, wirings: Sequence[Wiring]) -> list[Wiring]:
    """These wirings, in which each channel that the file does not use is as its last charger left it."""
    known = list(wirings)
    for _, inverted, place in _placed(note, wirings):
        if place and not _is_used(wirings, *place):
            wiring, channel = known[place[0]], place[1]
            flags = (*wiring.inverted[:channel], inverted, *wiring.inverted[channel + 1 :])
            known[place[0]] = replace(wiring, inverted=flags, wired=wiring.wired | {channel})
    return known


def polarities(note: WiringNote | None, wirings: Sequence[Wiring]) -> Polarities:
    """What the next note is to hold, once these wirings have been used."""
    placed = _placed(note, wirings)
    unused = {relay: flag for relay, flag, place in placed if not (place and _is_used(wirings, *place))}
    real = [wiring for wiring in wirings if wiring.board.driver != "sim"]
    return unused | {w.board.relay(channel): w.inverted[channel] for w in real for channel in sorted(w.wired)}


def polarity_cautions(note: WiringNote | None, wirings: Sequence[Wiring]) -> Iterator[str]:
    """A warning for each relay that keeps a remembered polarity against what the file implies."""
    for filed, wiring in zip(wirings, with_former_chargers(note, wirings), strict=True):
        for channel in sorted(wiring.wired):
            if wiring.inverted[channel] != filed.inverted[channel]:
                coil = "energised" if wiring.inverted[channel] else "released"
                yield (
                    f'channel {channel + 1} of board "{wiring.board.id}" once had a charger that is off '
                    f"while the coil is {coil}, so it is kept {coil}. If that charger is unwired, or this is "
                    f'another board, end the daemon and run: ctl forget "{wiring.board.id}"'
                )


def _is_used(wirings: Sequence[Wiring], number: int, channel: int) -> bool:
    return channel in wirings[number].wired or channel in wirings[number].step_relays


def _placed(
    note: WiringNote | None, wirings: Sequence[Wiring]
) -> Iterator[tuple[RelayIdentity, bool, tuple[int, int] | None]]:
    """Each remembered relay, whether it is inverted, and the numbers of its wiring and its channel now."""
    if note is None:
        return
    places = [(n, channel) for n, wiring in enumerate(wirings) for channel in range(wiring.board.channels)]
    finder = RelayFinder(wirings[number].board.relay(channel) for number, channel in places)
    for relay, inverted in (_shown_by_boards(note) | note.polarities).items():
        number = finder.find(relay)
        yield relay, inverted, None if number is None else places[number]


def _shown_by_boards(note: WiringNote) -> Polarities:
    """The polarities that a note's boards imply, since those before version 3 have no list of them.

    Such a note does not say which channels had chargers. But only a charger's `inverted` can make a channel
    differ from its board's, so those that differ had one.
    """
    wirings = filter(None, (board.described() for board in note.boards))
    return {
        wiring.board.relay(channel): inverted
        for wiring in wirings
        for channel, inverted in enumerate(wiring.inverted)
        if inverted != wiring.board.inverted and wiring.board.driver != "sim"
    }

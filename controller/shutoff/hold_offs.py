"""Giving and ending hold-offs, with or without a daemon."""

from collections.abc import Sequence
from typing import Any

from chargectl.config.errors import InputError, suggest
from chargectl.config.schema import Testbed
from chargectl.controller.shutoff.inhibit import Inhibit, Relays
from chargectl.controller.shutoff.inhibits import Inhibits
from chargectl.drivers import clock
from chargectl.drivers.callers import Caller
from chargectl.drivers.control import new_id

NOT_STORED = (
    "The hold-off could not be stored, so it holds only in a daemon that has heard it, and until that ends. "
    "Check the space and the permissions of {folder}, or use: ctl stop"
)
_LONGEST_S = 1e9  # about 30 years, which every calendar can still show


def named_chargers(named: str | Sequence[str], testbed: Testbed) -> list[int]:
    """The numbers of the chargers that are meant. "all" means every one, unless one has that very id."""
    names = [named] if isinstance(named, str) else list(dict.fromkeys(named))
    numbers = {name: number for number, name in enumerate(testbed.charger_ids)}
    if names == ["all"] and "all" not in numbers:
        return list(numbers.values())
    for name in names:
        if name not in numbers:
            raise InputError(f'There is no charger "{name[:128]}". {suggest(name, numbers)}')
    return [numbers[name] for name in names]


def hold_off(
    inhibits: Inhibits, testbed: Testbed, chargers: list[int], for_s: float, **fields: Any
) -> Inhibit:
    """A hold-off of every charger also covers any that is added later."""
    relays = None if len(chargers) == len(testbed.chargers) else _relays(testbed, chargers)
    inhibit = inhibits.new("hold", relays=relays, ends_at=clock.now() + min(for_s, _LONGEST_S), **fields)
    inhibits.add(inhibit)
    return inhibit


def end_hold_offs(inhibits: Inhibits, testbed: Testbed, chargers: list[int], caller: Caller) -> None:
    """A hold-off that covers other chargers too goes on for those, as a new inhibit."""
    ended, present = [], set(testbed.charger_ids)
    for each in inhibits.read():
        if each.kind != "hold" or not each.may_be_ended_by(caller):
            continue
        if len(chargers) == len(present):
            ended.append(each)
        elif (covered := set(each.chargers(testbed))).intersection(chargers):
            gone = {name: relay for name, relay in (each.relays or {}).items() if name not in present}
            rest = {name: relay for name, relay in gone.items() if not testbed.find({name: relay})}
            if rest := {**rest, **_relays(testbed, sorted(covered.difference(chargers)))}:
                inhibits.add(each.model_copy(update={"id": new_id(), "relays": rest}))
            ended.append(each)
    inhibits.end(ended)


def _relays(testbed: Testbed, chargers: list[int]) -> Relays:
    relays = testbed.relays()
    return {testbed.chargers[number].id: relays[number] for number in chargers}

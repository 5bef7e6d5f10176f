"""Relay protocols by name, and the checks on a testbed file that need to know them."""

import os
from collections.abc import Iterator, Sequence

from chargectl.config.boards import Board
from chargectl.config.errors import Flaw, InputError
from chargectl.config.plugins import Plugins
from chargectl.drivers.relays.protocol import Protocol

_NAMES = ("modbus", "waveshare", "lcus", "numato", "kmtronic", "denkovi", "devantech")
_BUILT_IN = {name: f"chargectl.drivers.relays.protocols.{name}:{name.title()}" for name in _NAMES}
# A `sim` board is an emulator that the daemon brings along, driven like any other.
DRIVERS = Plugins("driver", _BUILT_IN | {"sim": _BUILT_IN["modbus"]})


def make_protocol(board: Board) -> Protocol:
    protocol: Protocol = DRIVERS.load(board.driver)(board)
    return protocol


def line_of(protocol: Protocol) -> tuple[int, str, int]:
    board = protocol.board
    return board.baud or protocol.baud, board.parity, board.stop_bits or protocol.stop_bits


def bus_of(board: Board) -> str:
    """The same for boards that share a port, by whichever of its names."""
    port = board.port or f"sim://{board.id}"
    return port if "://" in port else os.path.realpath(port)


def board_flaws(boards: Sequence[Board]) -> Iterator[Flaw]:
    buses: dict[str, list[Protocol]] = {}
    for number, board in enumerate(boards):
        try:
            protocol = make_protocol(board)
        except InputError as error:
            yield Flaw(("boards", number, "driver"), str(error))
            continue
        others = buses.setdefault(bus_of(board), [])
        for key, text in (*protocol.flaws(), *_port_flaws(protocol, others)):
            yield Flaw(("boards", number, key), text)
        others.append(protocol)


def _port_flaws(protocol: Protocol, others: list[Protocol]) -> Iterator[tuple[str, str]]:
    board = protocol.board
    if not board.port and board.driver != "sim":
        yield "port", "is missing. ctl ports lists the adapters."
    for other in others if board.port else ():
        shared = f'shares its port with "{other.board.id}"'
        if not (protocol.addressed and other.addressed):
            yield "port", f"{shared}, which only boards on an RS-485 bus can do. Give each its own."
        elif board.unit == other.board.unit:
            yield "unit", f"{shared} and has the same unit. Give each its own."
        elif (*line_of(protocol), board.echo) != (*line_of(other), other.board.echo):
            yield "port", f"{shared}, so baud, parity, stop_bits and echo must be the same. Make them so."

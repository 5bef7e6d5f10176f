"""Drivers by name, and the checks on a testbed file that need to know them."""

from collections.abc import Iterator, Sequence

from chargectl.config.boards import PLUG_DRIVERS, Board
from chargectl.config.errors import Flaw, InputError
from chargectl.config.plugins import Plugins
from chargectl.config.relay_identity import resolved
from chargectl.drivers.relays.driver import Driver, Flaws
from chargectl.drivers.relays.link import Link
from chargectl.drivers.relays.protocol import Protocol, line_of
from chargectl.drivers.relays.serial_driver import SerialDriver

PROTOCOLS = ("modbus", "waveshare", "lcus", "numato", "kmtronic", "denkovi", "devantech")
_SWITCHES = {
    "tasmota": "tasmota:Tasmota",
    "shelly-gen1": "shelly:ShellyGen1",
    "shelly-gen2": "shelly:ShellyGen2",
    "mqtt": "mapped:MappedPlug",
    "command": "command:CommandDriver",
}
# Only these drivers have these keys. On any other they are refused, so that none is silently ignored.
_OWN_KEYS = {
    "topic": ("tasmota", "shelly-gen1", "shelly-gen2"),
    "broker": PLUG_DRIVERS,
    "messages": ("mqtt",),
    "command": ("command",),
    "channel_names": ("mqtt", "command"),
    "mask_order": ("modbus", "waveshare", "sim"),
    "first_coil": ("modbus", "waveshare", "sim"),
    "port": (*PROTOCOLS, "sim"),
}
# Each is a Protocol, which gets a serial link, or a Driver, which brings its own transport.
DRIVERS = Plugins(
    "driver",
    {name: f"chargectl.drivers.relays.protocols.{name}:{name.title()}" for name in PROTOCOLS}
    # A `sim` board is an emulator that the daemon brings along, driven like any other.
    | {name: f"chargectl.drivers.relays.protocols.modbus:{name.title()}" for name in ("waveshare", "sim")}
    | {name: f"chargectl.drivers.relays.switches.{target}" for name, target in _SWITCHES.items()},
)


def make_drivers(boards: Sequence[Board], force: bool = False) -> list[Driver]:
    """Drivers for the boards of one bus. With `force`, a port is opened even if another program locked it."""
    drivers, link = list[Driver](), None
    for board in boards:
        made = DRIVERS.load(board.driver)(board)
        if isinstance(made, Protocol):
            link = link or Link(made, force)
            made = SerialDriver(made, link)
        drivers.append(made)
    return drivers


def bus_of(board: Board) -> str:
    """A key that is equal for boards that share a port, under any of its names, or are the same switch."""
    return resolved(board.address)


def board_flaws(boards: Sequence[Board]) -> Iterator[Flaw]:
    buses: dict[str, list[Driver]] = {}
    for number, board in enumerate(boards):
        try:
            (driver,) = make_drivers([board])
        except InputError as error:
            yield Flaw(("boards", number, "driver"), str(error))
            continue
        others = buses.setdefault(bus_of(board), [])
        for key, text in (*driver.flaws(), *_foreign_keys(board), *_port_flaws(driver, others)):
            yield Flaw(("boards", number, key), text)
        others.append(driver)


def _foreign_keys(board: Board) -> Flaws:
    for key, drivers in _OWN_KEYS.items() if board.driver in DRIVERS.built_in else ():
        if getattr(board, key) not in (None, 0) and board.driver not in drivers:
            yield key, f'means nothing to the driver "{board.driver}". Remove it.'
    if board.driver in _SWITCHES and board.status not in (None, "silent"):
        yield "status", 'should be "silent", or left out.'


def _port_flaws(driver: Driver, others: list[Driver]) -> Flaws:
    if not isinstance(driver, SerialDriver):
        for other in others:
            yield "id", f'is the same switch as "{other.board.id}". Make them one board, with `channels`.'
        return
    board, protocol = driver.board, driver.protocol
    if not board.port and board.driver != "sim":
        yield "port", "is missing. ctl ports lists the adapters."
    for other in others if board.port else ():
        shared = f'shares its port with "{other.board.id}"'
        if not (protocol.addressed and isinstance(other, SerialDriver) and other.protocol.addressed):
            yield "port", f"{shared}, which only boards on an RS-485 bus can do. Give each its own."
        elif board.unit == other.board.unit:
            yield "unit", f"{shared} and has the same unit. Give each its own."
        elif (line_of(protocol), board.echo) != (line_of(other.protocol), other.board.echo):
            yield "port", f"{shared}, so baud, parity, stop_bits and echo must be the same. Make them so."

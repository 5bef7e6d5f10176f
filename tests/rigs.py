"""A real driver and its real transport, with an emulator at the far end."""

from pathlib import Path

from chargectl.config.boards import Board, Wiring
from chargectl.config.switches import Broker
from chargectl.drivers.relays.bank import switch_off
from chargectl.drivers.relays.bus import buses
from chargectl.drivers.relays.registry import make_drivers
from chargectl.sim.emulators.registry import make_emulator
from chargectl.sim.stand_ins import needs_stand_in, stand_ins
from chargectl.sim.wire import Wire

SERIAL_BOARDS = [
    {"driver": "modbus", "channels": 12},
    {"driver": "modbus", "bank_write": False, "unit": 255},
    {"driver": "waveshare", "channels": 32},
    {"driver": "waveshare", "lease_s": 60},
    *({"driver": "lcus", "status": form} for form in (None, "text", "binary", "extended", "silent")),
    *({"driver": "numato", "channels": count} for count in (2, 16, 32, 64)),
    *({"driver": "kmtronic", "channels": count} for count in (2, 4)),
    *({"driver": "kmtronic", "status": form, "unit": 2} for form in ("rs485", "rs485-header")),
    *({"driver": "denkovi", "channels": 16, "bank_write": bank} for bank in (None, False)),
    *({"driver": "devantech", "bank_write": bank} for bank in (None, True)),
]
ZIGBEE = {
    "command_topic": "z/strip/set",
    "on": '{"state_l{channel}": "ON", "on_time": {lease_s}}',
    "off": '{"state_l{channel}": "OFF"}',
    "state_topic": "z/strip",
    "state_field": "state_l{channel}",
    "ask_topic": "z/strip/get",
    "ask": '{"state_l{channel}": ""}',
}
SWITCHES = [
    {"driver": "modbus", "port": "tcp://", "channels": 12, "unit": 0},
    {"driver": "tasmota", "topic": "plug"},
    {"driver": "tasmota", "topic": "strip", "channels": 3},
    {"driver": "shelly-gen1", "topic": "plug", "channels": 2},
    {"driver": "shelly-gen2", "topic": "plug", "channels": 2},
    {"driver": "mqtt", "messages": ZIGBEE, "channels": 2},
    {"driver": "mqtt", "messages": {"command_topic": "plug/set", "state_topic": "plug/state"}},
    {"driver": "command", "command": {"on": ["false", "1"], "off": ["false"], "read": ["false"]}},
]


def board(**settings):
    is_switch = settings["driver"] in {each["driver"] for each in SWITCHES[1:]}
    line = {} if is_switch else {"port": "port", "gap_s": 0.0}
    return Board(**{"id": "rack", "timeout_s": 5.0, "read_lag_s": 0.0} | line | settings)


def mask(channels, *on):
    return [n in on for n in range(1, channels + 1)]


def make_protocol(each):
    return make_drivers([each])[0].protocol


def bus_for(stack, *boards, inverted=None):
    (bus,) = buses([Wiring.of(each, inverted or {}) for each in boards])
    stack.callback(bus.close)
    return bus


def settle(bus, *power):
    """Command each board of the bus, and return their reports."""
    bus.serial = getattr(bus, "serial", 0) + 1
    for relays, wanted in zip(bus.boards.values(), power, strict=True):
        relays.want(wanted, bus.serial)
    return list(bus.settle(bus.serial).values())


def off(each, **known):
    return switch_off([Wiring(each, (each.inverted,) * each.channels, **known)])[each.id]


class Rig:
    def __init__(self, stack, *boards, broker=None, inverted=None):
        if needs_stand_in(boards[0]):
            rewritten, (wire,) = stand_ins(boards, broker and Broker(url=broker.url))
            boards = list(rewritten.values())
        else:
            wire = Wire([make_emulator(each) for each in boards], Path("port").absolute())
        self.wire, self.board = stack.enter_context(wire), boards[0]
        self.emulators, self.emulator = wire.boards, wire.boards[0]
        self.bus = bus_for(stack, *boards, inverted=inverted)
        self.driver = self.bus.boards[self.board.id].driver
        self.link = getattr(self.driver, "link", None)

    def switch(self, *power):
        return settle(self.bus, *power)

    def history(self):
        """A list that gets the emulator's coils at every change from now on."""
        seen = []
        self.wire.on_change = lambda: seen.append(list(self.emulator.coils))
        return seen

"""Emulators by the name of their driver."""

from collections.abc import Callable

from chargectl.config.boards import Board
from chargectl.config.plugins import Plugins
from chargectl.sim.emulators import plugs
from chargectl.sim.emulators.emulator import Emulator

EMULATORS = Plugins(
    "emulator",
    {
        name: f"chargectl.sim.emulators.usb:{name.title()}"
        for name in ("lcus", "numato", "kmtronic", "denkovi", "devantech")
    }
    | {name: f"chargectl.sim.emulators.modbus:{name.title()}" for name in ("modbus", "waveshare")}
    | {"sim": "chargectl.sim.emulators.modbus:Modbus"},
)
PLUGS: dict[str, Callable[[Board], plugs.PlugEmulator]] = {
    "tasmota": plugs.Tasmota,
    "shelly-gen1": plugs.ShellyGen1,
    "shelly-gen2": plugs.ShellyGen2,
    "mqtt": plugs.Mapped,
}


def make_emulator(board: Board) -> Emulator:
    emulator: Emulator = EMULATORS.load(board.driver)(board)
    return emulator

"""Emulators by the name of their driver."""

from chargectl.config.boards import Board
from chargectl.config.plugins import Plugins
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


def make_emulator(board: Board) -> Emulator:
    emulator: Emulator = EMULATORS.load(board.driver)(board)
    return emulator

"""Emulators by the name of their driver."""

from config.boards import Board
from config.plugins import Plugins
from sim.emulators.emulator import Emulator

EMULATORS = Plugins(
    "emulator",
    {
        name: f"sim.emulators.usb:{name.title()}"
        for name in ("lcus", "numato", "kmtronic", "denkovi", "devantech")
    }
    | {name: f"sim.emulators.modbus:{name.title()}" for name in ("modbus", "waveshare")}
    | {"sim": "sim.emulators.modbus:Modbus"},
)


def make_emulator(board: Board) -> Emulator:
    emulator: Emulator = EMULATORS.load(board.driver)(board)
    return emulator

"""Emulators by the name of their driver."""

from collections.abc import Callable

from chargectl.config.boards import Board
from chargectl.config.plugins import Plugins
from chargectl.sim.emulators import plugs
from chargectl.sim.emulators.emulator import Emulator

EMULATORS = Plugins(
    "emulator",
    {
        name: f"chargectl.sim.emulators.usb:{name.title()}Emulator"
        for name in ("lcus", "numato", "kmtronic", "denkovi", "devantech")
    }
    | {name: f"chargectl.sim.emulators.modbus:{name.title()}Emulator" for name in ("modbus", "waveshare")}
    | {"sim": "chargectl.sim.emulators.modbus:ModbusEmulator"},
)
PLUGS: dict[str, Callable[[Board], plugs.PlugEmulator]] = {
    "tasmota": plugs.TasmotaEmulator,
    "shelly-gen1": plugs.ShellyGen1Emulator,
    "shelly-gen2": plugs.ShellyGen2Emulator,
    "mqtt": plugs.MappedEmulator,
}


def make_emulator(board: Board) -> Emulator:
    emulator: Emulator = EMULATORS.load(board.driver)(board)
    return emulator

"""Emulators for the boards that are on no serial port, and those boards rewritten to reach only them."""

import secrets
import sys
from collections.abc import Sequence
from pathlib import Path

from chargectl.config.boards import Board
from chargectl.config.switches import CHANNEL, LEASE, STEP, Broker, Commands, Messages
from chargectl.drivers.relays.registry import bus_of
from chargectl.sim.emulators.emulator import EmulatedBoard
from chargectl.sim.emulators.program import ProgramEmulator
from chargectl.sim.emulators.registry import PLUGS, make_emulator
from chargectl.sim.plug_wire import PlugWire
from chargectl.sim.wire import Carrier, TcpWire

_PROGRAM = Path(__file__).parent / "emulators/relay_program.py"


def needs_stand_in(board: Board) -> bool:
    return board.is_modbus_tcp or board.driver in (*PLUGS, "command")


def stand_ins(
    boards: Sequence[Board], broker: Broker
) -> tuple[dict[str, Board], list[Carrier[EmulatedBoard]]]:
    """The rewritten boards by id, and their carriers, which are not yet plugged in."""
    rewritten, carriers = dict[str, Board](), list[Carrier[EmulatedBoard]]()
    gateways: dict[str, list[Board]] = {}
    for board in filter(needs_stand_in, boards):
        if board.driver in PLUGS:
            rewritten[board.id] = _renamed_plug(board, broker)
            carriers.append(PlugWire(PLUGS[board.driver](rewritten[board.id]), broker))
        elif board.driver == "command":
            carriers.append(wire := TcpWire([ProgramEmulator(board)]))
            rewritten[board.id] = _with_our_program(board, wire.port)
        else:
            gateways.setdefault(bus_of(board), []).append(board)
    for units in gateways.values():
        carriers.append(wire := TcpWire(list(map(make_emulator, units))))
        for board in units:
            rewritten[board.id] = board.model_copy(update={"port": f"tcp://127.0.0.1:{wire.port}"})
    return rewritten, carriers


def _renamed_plug(board: Board, broker: Broker) -> Board:
    """The plug under a name that no real one has, since the broker may be the real one."""
    name = f"chargectl-sim-{secrets.token_hex(4)}"
    if board.driver != "mqtt":
        return board.model_copy(update={"broker": broker, "topic": name})
    messages = board.messages or Messages()
    topics = {key: topic for key, topic in messages if key.endswith("_topic") and topic}
    moved = messages.model_copy(update={key: f"{name}/{topic}" for key, topic in topics.items()})
    return board.model_copy(update={"broker": broker, "messages": moved})


def _with_our_program(board: Board, port: int) -> Board:
    """Nothing of the user's commands is kept but whether they read back, have a timer, and set a phase."""
    program = [sys.executable, "-I", "-S", str(_PROGRAM), str(port)]
    commands = Commands(
        on=[*program, "on", CHANNEL, *([LEASE] if board.lease_s else [])],
        off=[*program, "off", CHANNEL],
        read=[*program, "read", CHANNEL] if board.command and board.command.read else [],
        phase=[*program, "phase", CHANNEL, STEP] if board.sends_steps else [],
        phase_read=[*program, "phase_read", CHANNEL] if board.command and board.command.phase_read else [],
    )
    return board.model_copy(update={"command": commands, "channel_names": None})

"""Emulators for the boards that are on no serial port, and those boards rewritten to reach only them."""

import queue
import secrets
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from chargectl.config.boards import Board
from chargectl.config.errors import InputError
from chargectl.config.schema import Mqtt
from chargectl.config.switches import CHANNEL, LEASE, STEP, Broker, Commands, Messages
from chargectl.drivers.mqtt import Connection
from chargectl.drivers.relays.registry import bus_of
from chargectl.sim.emulators.emulator import EmulatedBoard
from chargectl.sim.emulators.plugs import MqttMessage, PlugEmulator
from chargectl.sim.emulators.program import ProgramEmulator
from chargectl.sim.emulators.registry import PLUGS, make_emulator
from chargectl.sim.wire import TICK_S, Carrier, TcpWire

_CONNECT_S = 20.0
_PROGRAM = Path(__file__).parent / "emulators/relay_program.py"


class PlugWire(Carrier[PlugEmulator]):
    """An emulated plug's connection to a broker."""

    def __init__(self, emulator: PlugEmulator, broker: Broker) -> None:
        super().__init__([emulator])
        self._plug, self._settings = emulator, Mqtt(**broker.model_dump())
        self._inbox = queue.SimpleQueue[MqttMessage]()

    def plug(self) -> None:
        connection = Connection(self._settings, self._plug.filters(), self._receive).start()
        if not connection.connected.wait(_CONNECT_S):
            connection.close()
            raise InputError(connection.fault or f"broker {connection.address}: no answer. Check its URL")
        self._start(lambda: self._serve(connection))

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        self._keep(topic.encode() + b" " + payload + b"\n")
        if not self.silent:
            self._inbox.put((topic, payload.decode(errors="replace")))

    def _serve(self, connection: Connection) -> None:
        while self._thread:
            for topic, payload in self._step():
                connection.publish(topic, self._rng.randbytes(8).hex() if self.garbled else payload)
        connection.close()

    def _step(self) -> list[MqttMessage]:
        command, before = None, list(self._plug.coils)
        with suppress(queue.Empty):
            command = self._inbox.get(timeout=TICK_S)
        self._plug.tick(time.monotonic())
        answers = self._plug.hear(*command) if command else []
        self._tell_changes()
        moved = [channel for channel, on in enumerate(self._plug.coils) if on != before[channel]]
        news = [each for channel in moved for each in self._plug.announce(channel) if each not in answers]
        return [] if self.silent else answers + news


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

"""Emulated hardware for a separate daemon: a bench, a broker, and the testbed that points at them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

import numpy as np
import tomlkit

from chargectl.config.boards import Board
from chargectl.config.checks import is_loopback
from chargectl.config.errors import InputError, suggest
from chargectl.config.schema import Mqtt, Store, Testbed
from chargectl.config.switches import Broker
from chargectl.drivers.mqtt import Connection
from chargectl.drivers.relays.registry import make_drivers
from chargectl.drivers.relays.serial_driver import SerialDriver
from chargectl.sim.bench import Bench, on_ports, ports_in, with_wiring
from chargectl.sim.broker import embedded_broker, is_listening, power_reporter, reporter
from chargectl.sim.inputs import saying_clear
from chargectl.sim.stand_ins import needs_stand_in, stand_ins
from chargectl.sim.wire import Wire, is_free
from chargectl.sim.world import World


class Served(NamedTuple):
    bench: Bench
    testbed: Testbed
    in_place: bool  # whether the original testbed file reaches the emulators too
    connection: Connection
    take_sensors: Callable[
        [Testbed, World], Testbed
    ]  # of an edited file; gives the new copy that points here


def _is_free(board: Board) -> bool:
    """Whether its port's name is ours to create: no device, URL or other file has it."""
    return bool(board.port) and not board.has_real_port and is_free(Path(board.port or ""))


def _emulable(board: Board) -> Board:
    """A plug-in with a transport of its own would reach the real switch, so Modbus takes its place."""
    if board.driver == "sim":
        return board.model_copy(update={"driver": "modbus", "mask_order": "low-first"})
    if needs_stand_in(board) or isinstance(make_drivers([board])[0], SerialDriver):
        return board
    kept = board.model_dump(include={"id", "channels", "inverted", "max_on"})
    return Board(driver="modbus", mask_order="low-first", **kept)


@contextmanager
def served(
    testbed: Testbed,
    world: World,
    seed: int,
    folder: Path,
    broker: str | None = None,
    *,
    external: Sequence[str] = (),
    apart: bool = False,
    record: Path | None = None,
) -> Iterator[Served]:
    """Runs emulators and a broker for the testbed, and yields a copy of it that points at them.

    Pretend readings would switch a real bench on, so the file's broker is used only if no port is real. The
    `external` sensors are left to another program. With `apart`, no port of the file is taken.
    """
    known = [*testbed.sensor_ids, *(entry.id for entry in testbed.limits.off_while)]
    for unknown in (name for name in external if name not in known):
        raise InputError(f'There is no sensor "{unknown}" to leave out. {suggest(unknown, known)}')
    pretend, url = with_wiring(testbed), urlsplit(testbed.mqtt.url)
    boards = list(map(_emulable, pretend.boards))
    serial = [board for board in boards if not needs_stand_in(board)]
    in_place = not apart and len(serial) == len(boards) and all(map(_is_free, serial))
    paths = {b.id: Path(b.port or "") for b in serial} if in_place else ports_in(folder, serial)
    in_place &= broker in (None, testbed.mqtt.url) and is_loopback(url.hostname or "")
    # A stand-in's "clear" must not reach a real bench that listens to the same door on the same broker.
    in_place &= bool(broker) or not (pretend.limits.off_while and is_listening(url.port or 1883))
    with ExitStack() as stack:
        if broker:
            mqtt = testbed.mqtt if broker == testbed.mqtt.url else _plain(testbed, broker)
        elif in_place:
            mqtt, port = testbed.mqtt, url.port or 1883
            if url.scheme == "mqtt" and not is_listening(port):
                stack.enter_context(embedded_broker(port))
        else:
            mqtt = _plain(testbed, stack.enter_context(embedded_broker()))
        rewritten, carriers = stand_ins(
            boards, Broker(**mqtt.model_dump(include=set(Broker.model_fields), exclude_none=True))
        )
        boards = [rewritten.get(board.id, board) for board in boards]
        store = Store(dir=str(record or folder / "state"))  # Nothing learned here may pass for the real room.
        pretend = on_ports(pretend.model_copy(update={"mqtt": mqtt, "store": store, "boards": boards}), paths)
        connection = Connection(mqtt).start()
        stack.callback(connection.close)
        if not connection.connected.wait(5):
            raise InputError(connection.fault or f"broker {connection.address}: no answer. Check its URL")
        bench = Bench(pretend, world, seed, paths, carriers)
        links = [wire for wire in bench.wires if isinstance(wire, Wire)]

        def connect_sensors(copy: Testbed) -> None:
            def report_unless_displaced(sensor: int, joules: float) -> None:
                """A real port that turns up under one of our names may lead to real chargers."""
                if not (in_place and any(link.is_displaced for link in links)):
                    report(sensor, joules)

            report = reporter(copy, connection)
            bench.report, bench.tell_power = report_unless_displaced, power_reporter(copy, connection)
            bench.muted = np.array([sensor in external for sensor in copy.sensor_ids])

        def take_sensors(edited: Testbed, new_world: World) -> Testbed:
            copy = pretend.model_copy(update={"sensors": edited.sensors})
            bench.take_sensors(copy, new_world, lambda: connect_sensors(copy))
            return copy

        connect_sensors(pretend)
        inputs = [entry for entry in pretend.limits.off_while if entry.id not in external]
        stack.enter_context(
            saying_clear(inputs, connection, lambda: in_place and any(w.is_displaced for w in links))
        )
        yield Served(stack.enter_context(bench), pretend, in_place, connection, take_sensors)


def as_toml(testbed: Testbed) -> str:
    return tomlkit.dumps(testbed.model_dump(exclude_unset=True, exclude_none=True))


def _plain(testbed: Testbed, url: str) -> Mqtt:
    """Settings for that broker, without the credentials of the real one."""
    kept = {"allow_commands", "home_assistant", "discovery_prefix", "keepalive_s"}
    try:
        return Mqtt(url=url, **testbed.mqtt.model_dump(include=kept, exclude_unset=True))
    except ValueError:
        raise InputError("--broker should look like mqtt://127.0.0.1:1883.") from None

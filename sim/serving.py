"""Emulated hardware for a separate daemon: a bench, a broker, and the testbed that points at them."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from chargectl.config.boards import Board
from chargectl.config.checks import is_loopback
from chargectl.config.errors import InputError
from chargectl.config.schema import Mqtt, Store, Testbed
from chargectl.drivers.mqtt import Connection
from chargectl.sim.bench import Bench, on_ports, ports_in, with_wiring
from chargectl.sim.broker import embedded_broker, is_listening, reporter
from chargectl.sim.world import World


class Served(NamedTuple):
    bench: Bench
    testbed: Testbed
    in_place: bool  # the original file points at them too


def _is_free(board: Board) -> bool:
    """Whether its port's name is ours to create: no device, URL or other file has it."""
    if not board.port or board.has_real_port:
        return False
    path = Path(board.port)
    return not path.exists() or (path.is_symlink() and path.resolve().parent == Path("/dev/pts"))


@contextmanager
def served(
    testbed: Testbed, world: World, seed: int, folder: Path, broker: str | None = None
) -> Iterator[Served]:
    """Pretend readings would switch a real bench on, so the file's broker is used only if no port is real."""
    pretend, url = with_wiring(testbed), urlsplit(testbed.mqtt.url)
    in_place = all(_is_free(board) for board in pretend.boards)
    paths = (
        {b.id: Path(b.port or "") for b in pretend.boards} if in_place else ports_in(folder, pretend.boards)
    )
    in_place &= broker in (None, testbed.mqtt.url) and is_loopback(url.hostname or "")
    with ExitStack() as stack:
        if broker:
            mqtt = testbed.mqtt if broker == testbed.mqtt.url else _plain(testbed, broker)
        elif in_place:
            mqtt, port = testbed.mqtt, url.port or 1883
            if url.scheme == "mqtt" and not is_listening(port):
                stack.enter_context(embedded_broker(port))
        else:
            mqtt = _plain(testbed, stack.enter_context(embedded_broker()))
        boards = [
            b.model_copy(update={"driver": "modbus"}) if b.driver == "sim" else b for b in pretend.boards
        ]
        store = Store(dir=str(folder / "state"))  # nothing learned here may be mistaken for the real room
        pretend = on_ports(pretend.model_copy(update={"mqtt": mqtt, "store": store, "boards": boards}), paths)
        connection = Connection(mqtt).start()
        stack.callback(connection.close)
        if not connection.connected.wait(5):
            raise InputError(connection.fault or f"broker {connection.address}: no answer. Check its URL")
        bench = Bench(pretend, world, seed, paths)
        bench.report = reporter(pretend, connection)
        yield Served(stack.enter_context(bench), pretend, in_place)


def _plain(testbed: Testbed, url: str) -> Mqtt:
    """That broker, without the credentials of the real one."""
    kept = {"allow_commands", "home_assistant", "discovery_prefix", "keepalive_s"}
    try:
        return Mqtt(url=url, **testbed.mqtt.model_dump(include=kept, exclude_unset=True))
    except ValueError:
        raise InputError("--broker should look like mqtt://127.0.0.1:1883.") from None

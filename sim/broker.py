"""A throwaway MQTT broker on loopback, and simulated sensors that report to one."""

import json
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from itertools import count

from chargectl.config.errors import InputError
from chargectl.config.schema import Testbed
from chargectl.drivers.mqtt import Connection
from chargectl.drivers.telemetry.sources import energy_topic

_START_S = 20.0
# The child ends when its input closes, so it cannot outlive us however we end.
_IOTCORE = """import sys, iotcore
with iotcore.Broker(port=int(sys.argv[1]), listen="127.0.0.1", max_payload_size=1 << 22): sys.stdin.read()"""
_MOSQUITTO = """import subprocess, sys
broker = subprocess.Popen([sys.argv[2], "-p", sys.argv[1]])
sys.stdin.read(); broker.terminate(); broker.wait()"""


def free_port(preferred: int = 0) -> int:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind(("127.0.0.1", preferred))
        except OSError:
            probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def embedded_broker(port: int = 0) -> Iterator[str]:
    """Yields its URL. It has its own session, so that after Ctrl-C it stays up until the daemon ends."""
    port = port or free_port()
    mosquitto = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")
    if not (has_iotcore := find_spec("iotcore")) and not mosquitto:
        raise InputError(
            "There is no broker to embed. Install one: pip install iotcore, or apt install mosquitto"
        )
    command = [sys.executable, "-c", _IOTCORE if has_iotcore else _MOSQUITTO, str(port), mosquitto or ""]
    quiet = subprocess.DEVNULL
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, start_new_session=True, cwd="/"
    ) as child:
        end = time.monotonic() + _START_S
        while not is_listening(port):
            if child.poll() is not None or time.monotonic() > end:
                raise InputError(f"The embedded broker did not start on 127.0.0.1:{port}. Try another port.")
            time.sleep(0.02)
        yield f"mqtt://127.0.0.1:{port}"


def reporter(testbed: Testbed, connection: Connection) -> Callable[[int, float], None]:
    topics, numbers = [energy_topic(testbed, sensor) for sensor in testbed.sensor_ids], count()

    def report(sensor: int, joules: float) -> None:
        connection.publish(topics[sensor], json.dumps({"energy_mj": joules * 1e3, "seq": next(numbers)}))

    return report


def power_topic(testbed: Testbed, sensor: str) -> str:
    return energy_topic(testbed, sensor).removesuffix("energy") + "rf"


def power_reporter(testbed: Testbed, connection: Connection) -> Callable[[Sequence[object]], None]:
    topics = [power_topic(testbed, sensor) for sensor in testbed.sensor_ids]

    def report(powers: Sequence[object]) -> None:
        for topic, power in zip(topics, powers, strict=True):
            connection.publish(topic, json.dumps(power))

    return report
